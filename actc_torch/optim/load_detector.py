"""Telling weights that were loaded between two steps from a clamp or another small edit."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Literal

import torch
from torch import Tensor

from .._utils.host_copies import Download
from ..parameters.kinds import local, pointers

_SAMPLES = 16  # of each tensor
_STEPS = 8  # a change of fewer steps' length loses no more to compression than they do
_HABIT = 4  # steps
_REWRITTEN = 0.75  # of a tensor's entries: a clamp leaves most alone
_UNRELATED = 0.5  # of the weights' length

#: "" if nothing was loaded, "replaced" if the new weights are unrelated to the old, else "jumped".
Load = Literal["", "jumped", "replaced"]


class LoadDetector:
    """Compares a few entries of each tensor with what the last step left.

    It uses no hooks, because they would stay in every copy of the model.
    """

    def __init__(self) -> None:
        self._tensors: Sequence[Tensor] = ()
        self._pointers: list[int] = []
        self._views: list[Tensor] = []
        self._are_apart = False  # on several devices
        self._before: Tensor | None = None
        self._marked: Download | None = None
        self._last_edit = 0.0  # a loop that edits as much in every step is not loading
        self._versions: list[int] = []
        self._written: dict[int, int] = {}  # before so many steps in a row
        #: Whether `begin_step` found any of its entries changed.
        self.edited = False
        #: The positions of the tensors that were written to before this step and not the last.
        self.newly_written: list[int] = []
        #: Those that have just been written to before enough steps in a row to make a habit.
        self.new_habits: list[int] = []
        #: Those that were written to before both, and those whose sampled entries have changed.
        self.rewritten: set[int] = set()
        self.changed: set[int] = set()

    def _sample(self, tensors: Sequence[Tensor]) -> Tensor:
        now = pointers(tensors)
        if tensors is not self._tensors:
            self._before = self._marked = None
        if tensors is not self._tensors or now != self._pointers:
            self._tensors, self._pointers = tensors, now
            self._views = [sample_entries(local(tensor).detach()) for tensor in tensors]
            self._are_apart = len({view.device for view in self._views}) > 1
        views = self._views
        return torch.cat([view.to(views[0].device) for view in views] if self._are_apart else views)

    def mark(self, tensors: Sequence[Tensor]) -> None:
        """Remember the tensors as a step, or anything else that ACTC did, has left them."""
        self._marked = Download([self._sample(tensors)])  # a GPU is not waited for
        self._versions = [tensor._version for tensor in tensors]

    @contextlib.contextmanager
    def ignoring_writes(self, tensors: Sequence[Tensor]) -> Iterator[None]:
        """For a block that leaves the tensors as it found them."""
        marked = self._versions
        unmarked = [t._version - old for t, old in zip(tensors, marked, strict=False)]
        try:
            yield
        finally:
            # In place, since blocks may nest. A mark meanwhile has made a new list, which stands.
            marked[:] = [t._version - ahead for t, ahead in zip(tensors, unmarked, strict=False)]

    def is_rewritten(self, tensors: Sequence[Tensor]) -> bool:
        """Whether most entries have changed since the mark, and by more than the loop's habit."""
        now, after = self._sample(tensors).cpu(), self._after
        if after is None or now.shape != after.shape:
            return False
        is_most = (now != after).float().mean() > _REWRITTEN
        return bool(is_most) and self._judge(now)[1] > 2 * self._last_edit

    def since_mark(self, tensors: Sequence[Tensor]) -> Load:
        return self._judge(self._sample(tensors).cpu())[0]

    def begin_step(self, tensors: Sequence[Tensor]) -> Load:
        """`since_mark`, at the start of a step."""
        now = self._sample(tensors).cpu()
        load, self._last_edit = self._judge(now)
        self._before = now
        after, self.changed = self._after, self._changed(now)
        self.edited = after is None or now.shape != after.shape or not torch.equal(now, after)
        written = self._with_new_versions(tensors) | self.changed
        self._written = {k: self._written.get(k, 0) + 1 for k in sorted(written)}
        self.newly_written = [k for k, steps in self._written.items() if steps == 1]
        self.new_habits = [k for k, steps in self._written.items() if steps == _HABIT]
        self.rewritten = written.difference(self.newly_written)
        return load

    def written_since_mark(self, tensors: Sequence[Tensor]) -> set[int]:
        if tensors is not self._tensors or self._marked is None:
            return set()
        return self._with_new_versions(tensors) | self.changed_since_mark(tensors)

    def changed_since_mark(self, tensors: Sequence[Tensor]) -> set[int]:
        return self._changed(self._sample(tensors).cpu())

    def new_writes(self, tensors: Sequence[Tensor]) -> set[int]:
        """What `newly_written` will have at the next step."""
        return self.written_since_mark(tensors) - self._written.keys()

    def _with_new_versions(self, tensors: Sequence[Tensor]) -> set[int]:
        if (versions := [tensor._version for tensor in tensors]) == self._versions:
            return set()
        pairs = enumerate(zip(versions, self._versions, strict=False))
        return {k for k, (now, marked) in pairs if now != marked}

    def _changed(self, now: Tensor) -> set[int]:
        """It also sees a write through `.data`."""
        if (after := self._after) is None or now.shape != after.shape or torch.equal(now, after):
            return set()
        parts = (now != after).split([len(view) for view in self._views])
        return {k for k, part in enumerate(parts) if part.any()}

    def begin_again(self) -> None:
        """The step begins from the mark after all."""
        self._before, self.newly_written = self._after, []

    @property
    def _after(self) -> Tensor | None:
        return self._marked.result()[0] if self._marked else None

    def _judge(self, now: Tensor) -> tuple[Load, float]:
        """What the edit since `mark` is, and its length."""
        before, after = self._before, self._after
        if after is None or now.shape != after.shape or torch.equal(now, after):
            return "", 0.0
        parts = (now != after).split([len(view) for view in self._views])
        rewritten = torch.cat([(p.float().mean() > _REWRITTEN).expand(len(p)) for p in parts])

        def length(values: Tensor) -> float:
            return float(values[rewritten].double().norm())

        step = length(after - before) if before is not None and before.shape == now.shape else 0.0
        rounding, edit = torch.finfo(now.dtype).eps * length(now), length(now - after)
        usual = max(step, rounding, self._last_edit)
        if not length((now.sign() != after.sign()) * now):  # normalising turns no sign
            return "", edit
        if edit > max(_UNRELATED * length(now), 2 * usual):
            return "replaced", edit
        return "jumped" if edit > _STEPS * usual else "", edit


def sample_entries(tensor: Tensor) -> Tensor:
    """A view of a few entries, far apart."""
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    flat = tensor.view(-1) if tensor.is_contiguous() else tensor[(0,) * (tensor.dim() - 1)]
    return flat[:: len(flat) // _SAMPLES | 1][:_SAMPLES]
