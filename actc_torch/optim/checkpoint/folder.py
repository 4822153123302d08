"""A folder of checkpoints: step-N/agent-K.ckpt, or agent-K-part-J.ckpt where ranks repeat."""

import contextlib
import re
import time
import weakref
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from ...errors import CheckpointError
from ..optimizer import ACTCOptimizer


class _Use(NamedTuple):
    """Which optimizers last saved to a folder or loaded from it, and when."""

    optimizers: "weakref.WeakSet[object]"
    when: int


_last_uses: dict[Path, _Use] = {}  # in this process


class Folder:
    """The files of one process in a folder of checkpoints."""

    def __init__(self, path: str | PathLike[str], label: str = "") -> None:
        self.path, self._label = Path(path), label

    def file(self, step: int, agent: int) -> Path:
        return self.path / f"step-{step:09d}" / f"agent-{agent}{self._label}.ckpt"

    def _steps(self) -> dict[int, Path]:
        paths = (p for p in self.path.glob("step-*") if re.fullmatch(r"step-\d{9,}", p.name))
        return {int(path.name[5:]): path for path in paths}

    def files(self) -> dict[int, dict[int, Path]]:
        """By step and agent."""
        files: dict[int, dict[int, Path]] = {}
        for step, directory in self._steps().items():
            for path in directory.glob("agent-*.ckpt"):
                if match := re.fullmatch(rf"agent-(\d+){self._label}", path.stem):
                    files.setdefault(step, {})[int(match[1])] = path
        return files

    def prune(self, newest: int, keep: int) -> None:
        folders = self._steps()
        pattern = re.compile(rf"agent-\d+{self._label}\.(ckpt|partial)")
        for step in sorted(step for step in folders if step <= newest)[:-keep]:
            with contextlib.suppress(OSError):  # in a shared folder, the others are at it too
                for path in [p for p in folders[step].iterdir() if pattern.fullmatch(p.name)]:
                    path.unlink(missing_ok=True)
                folders[step].rmdir()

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


def has_checkpoints(folder: str | PathLike[str]) -> bool:
    """Whether this agent sees any checkpoint file in `folder`. It does not communicate."""
    return bool(Folder(folder, r"(-part-\d+)?").files())
