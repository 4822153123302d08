"""Noticing that a loop has thrown a gradient away in place of calling `step()`.

Under DDP all ranks have the same gradient, so all skip a bad step together. Here one agent may
skip alone. It then has to take part in that step's round all the same.
"""

import weakref

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..inner.checks import count_collective_calls
from ..parameters.kinds import local

_FEW = 4  # discarded gradients that never make a habit


class SkipDetector:
    """Tells a skipped step from a backward pass that was never meant for this optimizer.

    A step counts as skipped if its gradient was clipped, or is not finite, or if the ranks have
    conferred since the last step. The last two are no sign in a loop that discards by habit.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._used: tuple[weakref.ref[Tensor], int] | None = None  # a gradient, and its version
        self._clipped: weakref.ref[Tensor] | None = None
        self._collective_calls = count_collective_calls()
        self._steps = self._unexplained = 0
        #: Whether the loop has called the optimizer's `gather` since it last used its gradients.
        self.has_gathered = False

    def _first_gradient(self) -> Tensor | None:
        every = (p.grad for group in self._optimizer.param_groups for p in group["params"])
        return next((gradient for gradient in every if gradient is not None), None)

    def note_used(self, by_a_step: bool) -> None:
        """The present gradients have been stepped along, or set to zero."""
        gradient = self._first_gradient()
        self._used = None if gradient is None else (weakref.ref(gradient), gradient._version)
        self._clipped, self._collective_calls = None, count_collective_calls()
        self._steps, self.has_gathered = self._steps + by_a_step, False

    def note_clipping(self) -> None:
        gradient = self._first_gradient()
        self._clipped = None if gradient is None else weakref.ref(gradient)

    @property
    def has_lost_clipped_gradient(self) -> bool:
        """Whether something other than the optimizer, such as `model.zero_grad()`, dropped it."""
        return self._clipped is not None and self._clipped() is None

    def is_discarding_a_step(self, has_other_optimizers: bool) -> bool:
        """Call it before the gradients are set to zero."""
        if self._clipped is not None:
            return True
        if has_other_optimizers or not self._has_new_gradient():
            return False
        if self._unexplained > _FEW + self._steps / 2:
            self._unexplained += 1
            return False
        if not self._are_finite():
            return True
        self._unexplained += 1
        return self.has_gathered or count_collective_calls() > self._collective_calls

    def has_abandoned_a_step(self, has_other_optimizers: bool) -> bool:
        """Call it before a collective call, which may also come in the middle of accumulating."""
        if self.has_lost_clipped_gradient:
            return True
        is_suspect = self._clipped is not None or not has_other_optimizers
        return is_suspect and self._has_new_gradient() and not self._are_finite()

    def _has_new_gradient(self) -> bool:
        if (gradient := self._first_gradient()) is None:
            return False
        return not (
            self._used and self._used[0]() is gradient and self._used[1] == gradient._version
        )

    def _are_finite(self) -> bool:
        every = (p.grad for group in self._optimizer.param_groups for p in group["params"])
        values = [g._values() if g.is_sparse else local(g) for g in every if g is not None]
        return bool(torch.nn.utils.get_total_norm(values).isfinite())
