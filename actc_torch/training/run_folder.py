"""Where a run writes, and whether it is one that its launcher has started before."""

import dataclasses
import hashlib
import os
import re
from pathlib import Path

from ..optim.checkpoint import has_checkpoints
from ..optim.optimizer import ACTCOptimizer
from . import classifier, gpt_file
from .config import TrainConfig

RUNS = Path("runs")
_EXPORTS = ("model.pt", gpt_file.NAME, classifier.DESCRIPTION, classifier.WEIGHTS)
_UNFINISHED, _FINISHED = "unfinished", "finished"


def _numbered(config: TrainConfig) -> tuple[str, list[int]]:
    data = config.dataset or ("data" if config.data_dir else "digits")
    data = data if config.text is None else "text"
    stem = re.sub(r"[^\w-]+", "-", f"{data}-{config.model}")
    suffixes = (path.name.removeprefix(f"{stem}-") for path in RUNS.glob(f"{stem}-*"))
    return stem, sorted(int(suffix) for suffix in suffixes if suffix.isdecimal())


def numbered_run(config: TrainConfig, latest: bool) -> Path:
    """The newest of runs/DATASET-MODEL-N, or the next one."""
    stem, numbers = _numbered(config)
    newest = max(numbers, default=0)
    return RUNS / f"{stem}-{max(newest, 1) if latest else newest + 1}"


def check_unused(folder: Path, resuming: bool = False) -> None:
    """A run saves a checkpoint before its model, so a model without one is someone else's."""
    if has_checkpoints(folder / "checkpoints"):
        if not resuming:
            raise ValueError(f"{folder} already holds a run. Add --resume, or pick another --out.")
    elif taken := [name for name in _EXPORTS if os.path.lexists(folder / name)]:
        raise ValueError(
            f"{folder / taken[0]} would be overwritten. Move it, or pick another --out."
        )


def _mark(config: TrainConfig, folder: Path) -> Path | None:
    """The file by which a restarted agent knows its run.

    torchrun's count of restarts will not do: each node has its own, and none counts a change of
    membership. The job's id stays, and without one the folder of that node's torchrun does.
    """
    if (job := os.environ.get("TORCHELASTIC_RUN_ID")) is None:
        return None
    if job == "none":
        errors = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parents
        job = str(errors[2]) if len(errors) > 2 else str(os.getppid())
    described = repr([job, dataclasses.replace(config, resume=False)]).encode()
    return folder / ".jobs" / hashlib.sha256(described).hexdigest()[:16]


def _is_restarted() -> bool:
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0"


def _earlier_attempt(config: TrainConfig) -> Path | None:
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return (config.out or numbered_run(config, True)) if _is_restarted() else None
    stem, numbers = _numbered(config)
    for folder in [config.out] if config.out else [RUNS / f"{stem}-{k}" for k in numbers[::-1]]:
        mark = _mark(config, folder)
        if mark and mark.exists() and (_is_restarted() or mark.read_text() != _FINISHED):
            return folder
    return None


def choose_folder(config: TrainConfig, optimizer: ACTCOptimizer) -> tuple[Path, bool]:
    """Collective: the folder, and whether to resume from it."""
    earlier, rejoined = _earlier_attempt(config), optimizer.communicator.rejoined
    own = earlier or config.out or numbered_run(config, config.resume or rejoined)
    # Every agent looks before any creates, and the highest number is free on all hosts.
    reports = optimizer.gather([earlier is not None, len(str(own)), str(own), config.resume])
    is_known, _, name, _ = max(reports.values())
    resuming = is_known or rejoined or any(report[3] for report in reports.values())
    folder = config.out or Path(name)
    check_unused(folder, resuming)
    folder.mkdir(parents=True, exist_ok=True)
    _write_mark(config, folder, _UNFINISHED)
    return folder, resuming


def mark_finished(config: TrainConfig, folder: Path) -> None:
    _write_mark(config, folder, _FINISHED)


def _write_mark(config: TrainConfig, folder: Path, text: str) -> None:
    if mark := _mark(config, folder):
        mark.parent.mkdir(exist_ok=True)
        mark.write_text(text)
