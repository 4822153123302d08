"""Where a run writes."""

import re
from pathlib import Path

from ..checkpoint import has_checkpoints
from ..optimizer import ACTCOptimizer
from .config import TrainConfig

RUNS = Path("runs")


def numbered_run(config: TrainConfig, latest: bool) -> Path:
    """The newest of runs/DATASET-MODEL-N, or the next one."""
    data = config.dataset or ("data" if config.data_dir else "digits")
    data = data if config.text is None else "text"
    stem = re.sub(r"[^\w-]+", "-", f"{data}-{config.model}")
    suffixes = (path.name.removeprefix(f"{stem}-") for path in RUNS.glob(f"{stem}-*"))
    newest = max((int(suffix) for suffix in suffixes if suffix.isdecimal()), default=0)
    return RUNS / f"{stem}-{max(newest, 1) if latest else newest + 1}"


def check_unused(folder: Path) -> None:
    if has_checkpoints(folder / "checkpoints"):
        raise ValueError(f"{folder} already holds a run. Add --resume, or pick another --out.")


def choose_folder(config: TrainConfig, optimizer: ACTCOptimizer, resuming: bool) -> Path:
    folder = config.out
    if folder is None:
        # Every agent looks before any creates, and the highest number is free on all hosts.
        proposals = optimizer.gather(str(numbered_run(config, resuming))).values()
        folder = Path(max(proposals, key=lambda name: (len(name), name)))
    if not resuming:
        check_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    return folder
