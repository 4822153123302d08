"""Keeping Accelerate's checkpoints on every host, and settling which one all resume from.

`save_state` may be called on some ranks only, so it cannot ask whether the hosts share a disk. Each
other host therefore writes its copy to a folder inside the checkpoint, which a resume moves up.
"""

import json
import re
import shutil
from pathlib import Path

from .collectives import gather_json, has_started_late, is_first_in, rank
from .fetching import fetch_folder, find_holder

_STAMP, _COPIES = "actc.json", "host-of-rank-"


def folder_for_copy(checkpoint: Path) -> Path:
    return checkpoint / f"{_COPIES}{rank()}"


def stamp(folder: Path, steps: int) -> None:
    """Mark the folder as whole."""
    (folder / _STAMP).write_text(json.dumps({"version": 1, "steps": steps}))


def steps_in(folder: Path) -> int | None:
    """None unless it holds a checkpoint. One from before there were stamps counts as the oldest."""
    try:
        return int(json.loads((folder / _STAMP).read_text())["steps"])
    except (OSError, ValueError, KeyError):
        return -1 if (folder / "optimizer.bin").exists() else None


def numbered(root: Path) -> list[Path]:
    """The checkpoints of `automatic_checkpoint_naming`, from the oldest on."""
    found = [
        path for path in root.glob("checkpoint_*") if re.fullmatch(r"checkpoint_\d+", path.name)
    ]
    return sorted(found, key=lambda path: int(path.name.partition("_")[2]))


def newest_of_all_hosts(root: Path) -> Path | None:
    """Collective."""
    names = gather_json([path.name for path in numbered(root)[-1:]]).values()
    return max(
        (root / name for each in names for name in each),
        default=None,
        key=lambda path: int(path.name.partition("_")[2]),
    )


def complete(folder: Path) -> bool:
    """Collective: give every host the newest checkpoint that any has. False if none has one."""
    if is_first_in(folder, folder.is_dir()):
        for copy in folder.glob(f"{_COPIES}*"):
            own, theirs = steps_in(folder), steps_in(copy)
            if theirs not in (None, own) and _written_at(copy) >= _written_at(folder):
                for path in sorted(copy.iterdir(), key=lambda path: path.name == _STAMP):
                    path.replace(folder / path.name)
                shutil.rmtree(copy)
    gather_json(None)
    holder, lacking = find_holder(gather_json(steps_in(folder)))
    if holder is not None and lacking and not has_started_late():
        fetch_folder(folder, holder, lacking, last=_STAMP)
    return holder is not None


def _written_at(folder: Path) -> float:
    """Steps would not do for this, since the folder may also hold what an earlier run left."""
    return (folder / _STAMP).stat().st_mtime if (folder / _STAMP).exists() else 0.0
