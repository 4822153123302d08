"""Settling which of `Trainer`'s checkpoints all hosts resume from."""

import json
from pathlib import Path
from typing import Any

from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from .collectives import gather_json, has_started_late, is_distributed, rank
from .fetching import fetch_folder, find_holder


def agree_on_checkpoint(wanted: Any, output_dir: str) -> Any:
    """Collective: `train`'s argument, once every host has the newest checkpoint that any names.

    Hosts may name different ones, or none: a host that was lost has stopped saving.
    """
    if not is_distributed():
        return wanted
    folder = _newest_in(Path(output_dir)) if wanted is True else Path(wanted) if wanted else None
    step = _step_in(folder) if folder else None
    if has_started_late():  # it takes the running job's model, and from here only the rest
        return None if step is None else str(folder)
    told = gather_json([step, folder and folder.name])
    holder, lacking = find_holder({k: each[0] for k, each in told.items()})
    if holder is None:
        return wanted  # Transformers says what is wrong
    if rank() in lacking:
        folder = (folder.parent if folder else Path(output_dir)) / Path(told[holder][1]).name
    assert folder is not None
    if lacking:
        fetch_folder(folder, holder, lacking, last=TRAINER_STATE_NAME)
    return str(folder)


def _step_in(folder: Path) -> int | None:
    """None unless the checkpoint is whole: `Trainer` writes this file last."""
    try:
        return int(json.loads((folder / TRAINER_STATE_NAME).read_text())["global_step"])
    except (OSError, ValueError, KeyError):
        return None


def _newest_in(run: Path) -> Path | None:
    steps = {folder: _step_in(folder) for folder in run.glob(f"{PREFIX_CHECKPOINT_DIR}-*")}
    whole = {folder: step for folder, step in steps.items() if step is not None}
    return max(whole, key=whole.__getitem__, default=None)
