"""A folder of checkpoints: step-N/agent-K.ckpt, or agent-K-part-J.ckpt where ranks repeat.

An empty agent-K.unsaved stands for a file that could not be written. Files with training that the
job lacks are moved to set-aside/, where nothing deletes them.
"""

import contextlib
import functools
import itertools
import re
import time
import weakref
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from ..._utils.ancestry import Ancestry
from ...errors import CheckpointError
from ..optimizer import ACTCOptimizer
from .contents import read_position

SET_ASIDE = "set-aside"


class File(NamedTuple):
    """One agent's file, with its ancestry or else the reason why that cannot be read."""

    step: int
    agent: int
    path: Path
    ancestry: Ancestry | None
    problem: CheckpointError | None = None

    def is_in(self, job: Ancestry) -> bool:
        return self.ancestry is not None and job.holds(self.ancestry)


class _Use(NamedTuple):
    """Which optimizers last saved to a folder or loaded from it, and when."""

    optimizers: "weakref.WeakSet[object]"
    when: int


_last_uses: dict[Path, _Use] = {}  # in this process


class Folder:
    """The files of one process in a folder of checkpoints."""

    def __init__(
        self, path: str | PathLike[str], label: str = "", agent: int | None = None
    ) -> None:
        """With an `agent`, the other agents' files are none of its business."""
        self.path, self._label, self._agent = Path(path), label, agent

    def _directory(self, step: int) -> Path:
        return self.path / f"step-{step:09d}"

    def file(self, step: int, agent: int) -> Path:
        return self._directory(step) / f"agent-{agent}{self._label}.ckpt"

    def _find(self, suffix: str) -> list[tuple[int, int, Path]]:
        """The step, the agent and the path of each such file."""
        pattern, found = re.compile(rf"step-(\d{{9,}})/agent-(\d+){self._label}\.{suffix}"), []
        for path in (path for directory in _entries(self.path) for path in _entries(directory)):
            if match := pattern.fullmatch(f"{path.parent.name}/{path.name}"):
                found.append((int(match[1]), int(match[2]), path))
        return sorted(each for each in found if self._agent in (None, each[1]))

    def files(self) -> list[File]:
        """From the lowest step on."""
        found = []
        for step, agent, path in self._find("ckpt"):
            try:
                status = path.stat()
                ancestry = _ancestry_in(path, step, agent, status.st_ino, status.st_mtime_ns)
                found.append(File(step, agent, path, ancestry))
            except OSError:  # in a shared folder, another agent has just deleted it
                continue
            except CheckpointError as error:
                found += [File(step, agent, path, None, error)] * path.exists()
        return found

    def note_unsaved(self, step: int, saved: Iterable[int], unsaved: Iterable[int]) -> None:
        with contextlib.suppress(OSError):  # a resume then takes the set for a damaged one
            for agent in saved:
                self.file(step, agent).with_suffix(".unsaved").unlink(missing_ok=True)
            for agent in unsaved:
                self.file(step, agent).with_suffix(".unsaved").touch()

    def partly_saved(self) -> set[int]:
        """The steps at which the job went on though some agent could not write."""
        return {step for step, _, _ in self._find("unsaved")}

    def prune(self, job: Ancestry, keep: int) -> None:
        """Delete what the job holds, but for its last checkpoint and `keep` whole ones."""
        held = [each for each in self.files() if each.is_in(job)]
        kept = {job.step, *sorted({each.step for each in held} - self.partly_saved())[-keep:]}
        leftovers = [*self._find("partial"), *self._find("unsaved")]
        for step, _, path in [*(each[:3] for each in held), *leftovers]:
            if step < job.step and step not in kept:
                with contextlib.suppress(OSError):  # in a shared folder, the others are at it too
                    path.unlink()
                self.remove_if_empty(step)

    def prune_other_ranks(self, job: Ancestry, keep: int, resumed_from: int) -> None:
        """A host may have had another rank before a resume, and nobody else would delete those."""
        if sum(each.step > resumed_from and each.is_in(job) for each in self.files()) < keep:
            return
        for each in Folder(self.path, self._label).files():
            if each.step <= resumed_from and each.is_in(job):
                with contextlib.suppress(OSError):
                    each.path.unlink()
                self.remove_if_empty(each.step)

    def remove_if_empty(self, step: int) -> None:
        with contextlib.suppress(OSError):
            self._directory(step).rmdir()

    def set_aside(self, file: File) -> Path | None:
        """Move it, and return the folder of checkpoints that it is in now."""
        return move_aside([file.path], file.ancestry, self.path / SET_ASIDE, file.path.parent.name)

    def note_use(self, optimizers: list[ACTCOptimizer]) -> None:
        users = weakref.WeakSet[object](optimizer.communicator for optimizer in optimizers)
        _last_uses[self.path.resolve()] = _Use(users, time.monotonic_ns())

    def check_not_shared(self, optimizers: list[ACTCOptimizer]) -> None:
        """Refuse if another optimizer has used it while these have been at work."""
        use = _last_uses.get(self.path.resolve())
        if use is None or not set(use.optimizers) - {each.communicator for each in optimizers}:
            return
        if use.when > min(optimizer._tracker.built_at for optimizer in optimizers):
            raise CheckpointError(
                f"{self.path} holds the checkpoints of another optimizer, which this would "
                "overwrite. Save them together, as in save_checkpoint(folder, model, [first, "
                "second]), or give each its own folder."
            )


def move_aside(
    paths: Iterable[Path], held: Ancestry | None, root: Path, inside: str = ""
) -> Path | None:
    """Move the paths to root/BRANCH/inside, where they replace nothing, and return root/BRANCH.

    It returns None if they are all gone already. Raises OSError.
    """
    name = held.name if held else "unreadable"
    name = name if name.isalnum() else "unnamed"  # it comes from a file
    folders = (root / f"{name}{f'-{k}' * (k > 1)}" for k in itertools.count(1))
    paths = [path for path in paths if path.exists()]  # or an empty folder would be left
    folder = next(f for f in folders if not any((f / inside / p.name).exists() for p in paths))
    for path in paths:
        (folder / inside).mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileNotFoundError):  # another process of this disk was quicker
            path.rename(folder / inside / path.name)
    return folder if paths else None


def _entries(directory: Path) -> list[Path]:
    with contextlib.suppress(OSError):  # another agent has just removed it, or the disk has failed
        return list(directory.iterdir())
    return []


@functools.lru_cache(1024)
def _ancestry_in(path: Path, step: int, agent: int, *version: int) -> Ancestry:
    holder, ancestry = read_position(path)
    if (ancestry.step, holder) != (step, agent):
        raise CheckpointError(f"{path} holds rank {holder} at step {ancestry.step}")
    return ancestry


def has_checkpoints(folder: str | PathLike[str]) -> bool:
    """Whether this agent sees any checkpoint file in `folder`. It does not communicate."""
    return bool(Folder(folder, r"(?:-part-\d+)?")._find("ckpt"))
