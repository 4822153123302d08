"""A run's output folder: choosing it, and finding it again after a restart."""

import contextlib
import dataclasses
import hashlib
import itertools
import os
import re
import shutil
import tempfile
from pathlib import Path

from .._utils.ancestry import best_first
from ..optim.checkpoint import has_checkpoints
from ..optim.checkpoint.folder import Folder
from ..optim.optimizer import ACTCOptimizer
from . import classifier, gpt
from .config import TrainConfig
from .finetuning.pretrained import EXPORTED

RUNS = Path("runs")
_EXPORTS = ("model.pt", gpt.FILE, classifier.DESCRIPTION, classifier.WEIGHTS)
_UNFINISHED, _FINISHED = "unfinished", "finished"
_RECORD = "trainer's folder"


def _numbered(config: TrainConfig) -> tuple[str, list[int]]:
    data = config.dataset or ("data" if config.data_dir else "digits")
    data = data if config.text is None else "text"
    model = Path(config.model).name if config.is_fine_tuning else config.model
    stem = re.sub(r"[^\w-]+", "-", f"{data}-{model}")
    suffixes = (path.name.removeprefix(f"{stem}-") for path in RUNS.glob(f"{stem}-*"))
    return stem, sorted(int(suffix) for suffix in suffixes if suffix.isdecimal())


def numbered_run(config: TrainConfig, latest: bool) -> Path:
    """The newest folder runs/DATASET-MODEL-N if `latest`, or else the next unused one."""
    stem, numbers = _numbered(config)
    newest = max(numbers, default=0)
    return RUNS / f"{stem}-{max(newest, 1) if latest else newest + 1}"


def check_unused(folder: Path, resuming: bool = False, is_fine_tuning: bool = False) -> None:
    """Raise ValueError if a run in `folder` would overwrite an earlier run or another model.

    A run saves a checkpoint before its model, so a model without a checkpoint is not from this
    trainer.
    """
    exports = _EXPORTS + EXPORTED * is_fine_tuning
    if has_checkpoints(folder / "checkpoints"):
        if not resuming:
            raise ValueError(f"{folder} already holds a run. Add --resume, or pick another --out.")
    elif taken := [name for name in exports if os.path.lexists(folder / name)]:
        raise ValueError(
            f"{folder / taken[0]} would be overwritten. Move it, or pick another --out."
        )


def _marker_path(config: TrainConfig, folder: Path) -> Path | None:
    """The marker file by which a restarted agent recognises its run, or None outside torchrun.

    torchrun's restart count is not enough: each node keeps its own, and none counts a change of
    membership. The job's id survives restarts. If the job has no id, the log folder of this node's
    torchrun stands in for one.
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
        marker = _marker_path(config, folder)
        if marker and marker.exists() and (_is_restarted() or marker.read_text() != _FINISHED):
            return folder
    return None


def choose_folder(config: TrainConfig, optimizer: ACTCOptimizer) -> tuple[Path, bool]:
    """Collective: agree on the run's folder, and on whether to resume from it."""
    earlier, agent = _earlier_attempt(config), optimizer.communicator
    if agent.rejoined:
        run, name, resuming = agent.ancestry.run, str(agent.read_record(_RECORD)), True
        folder = earlier or config.out or _folder_for(config, run, name)
        if not earlier and (runs := _runs_in(folder)) and run not in runs:
            raise ValueError(f"{folder} holds another run than the job's. Pick another --out.")
    else:
        own = earlier or config.out or numbered_run(config, config.resume)
        runs = _runs_in(own) if earlier or config.resume else []
        # Every agent looks before any creates, and the highest number is free on all hosts.
        told = optimizer.gather([earlier is not None, len(str(own)), str(own), config.resume, runs])
        is_known, _, name, *_ = max(told.values())
        resuming = is_known or any(each[3] for each in told.values())
        folder = config.out or Path(name)
        # Hosts may have the run under different numbers, and other runs under the same.
        holder = next((each for each in told.values() if each[4] and each[0] == is_known), None)
        if holder and not config.out:
            folder = earlier or _folder_for(config, holder[4][0], holder[2])
        agent.write_record(_RECORD, str(folder))
    check_unused(folder, resuming, config.is_fine_tuning)
    problems = optimizer.gather(_why_unwritable(folder))
    if all(problems.values()) and not agent.rejoined:
        raise ValueError(
            f"No agent can write to {folder} ({problems[agent.rank]}). Free some space, or pick "
            "another --out."
        )
    _write_marker(config, folder, _UNFINISHED)
    return folder, resuming


def _runs_in(folder: Path) -> list[str]:
    """The names of the runs that have checkpoints there. A resume would take the first."""
    saved = [each.ancestry for each in Folder(folder / "checkpoints").files() if each.ancestry]
    return list(dict.fromkeys(each.run for each in best_first({0: saved})))


def _folder_for(config: TrainConfig, run: str, elsewhere: str) -> Path:
    """Where this host has saved that run, or else an unused folder. Another host's is preferred."""
    stem, numbers = _numbered(config)
    suffix = elsewhere.rpartition(f"{stem}-")[2]
    preferred = int(suffix) if suffix.isdecimal() else 1
    for number in (preferred, *numbers[::-1]):
        if run in _runs_in(folder := RUNS / f"{stem}-{number}"):
            return folder
    for number in itertools.count(preferred):
        with contextlib.suppress(ValueError):
            check_unused(folder := RUNS / f"{stem}-{number}", False, config.is_fine_tuning)
            break
    return folder


def _why_unwritable(folder: Path) -> str | None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"?")
    except OSError as error:
        return str(error)
    return None


def remove_partial_exports(folder: Path, agent: int) -> None:
    """They would take the little room that there is."""
    shutil.rmtree(folder / f".model-{agent}.partial", ignore_errors=True)
    for suffix in ("partial", "gpt", "weights"):
        with contextlib.suppress(OSError):
            (folder / f"model-{agent}.{suffix}").unlink()


def mark_finished(config: TrainConfig, folder: Path) -> None:
    _write_marker(config, folder, _FINISHED)


def _write_marker(config: TrainConfig, folder: Path, text: str) -> None:
    if marker := _marker_path(config, folder):
        with contextlib.suppress(OSError):  # after a restart, any other agent's marker will do
            marker.parent.mkdir(exist_ok=True)
            marker.write_text(text)
