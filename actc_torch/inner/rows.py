"""A factor on the step of each row of a large embedding, from how often the agent uses the row.

`usage.py` says why. The agent assumes that each of the other N - 1 uses a row as often as it does:
in the share p of the steps, and h times within the memory of the optimizer's second moment.

    sparse gradients:  ratio = (1 - (1 - p)^N) / p     the optimizer steps only when a row is used
    dense gradients:   ratio = (1 + h) / (1 / N + h)   the shared moment lacks this use as yet
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .traits import Traits

_MEMORY = 4096  # steps over which a row's uses are counted
# Powers of the ratio. The second is higher because DDP's many uses also build up the momentum.
_POWER, _SPARSE_POWER_IN_ROUNDS = 0.5, 0.75


class RowFactors:
    """Counts the uses of one table's rows, and scales the optimizer's step of each."""

    def __init__(self, optimizer: Optimizer, table: Tensor, traits: Traits) -> None:
        self._optimizer, self._table, self._traits = optimizer, table, traits
        self._uses: Tensor | None = None
        self._steps = 0.0  # as faded as the uses

    @contextlib.contextmanager
    def around_step(self, agents: int, has_owner: bool) -> Iterator[None]:
        """An owner knows every agent's moments, so a dense gradient then needs no factor."""
        table, gradient = self._table.detach(), self._table.grad
        if gradient is None or (has_owner and not gradient.is_sparse):
            yield
            return
        rows = gradient._indices()[0].unique() if gradient.is_sparse else slice(None)
        uses = self._count(rows, 1 if gradient.is_sparse else gradient.any(1))
        # A row's latest use is the reason for looking at it, so it does not count in full.
        share = (uses - (1 if gradient.is_sparse else 0.5)).clamp(min=1e-3) / self._steps
        if gradient.is_sparse:
            ratio = (1 - (1 - share) ** agents) / share
        else:
            moment = self._traits.second_moment or self._traits.momentum
            held = share * min(1 / max(1 - moment.decay, 1e-6) if moment else 1, self._steps)
            # A row that is used in every step needs none.
            ratio = ((1 + held) / (1 / agents + held) - 1) * (1 - uses / self._steps) + 1
        power = _SPARSE_POWER_IN_ROUNDS if gradient.is_sparse and not has_owner else _POWER
        factors = ratio.clamp(1, agents).pow(power).to(table.dtype)[:, None]
        unmoved = table[rows] * (1 if has_owner else self._decay_factor())
        yield
        table[rows] = table[rows].lerp_(unmoved, 1 - factors)

    def _count(self, rows: Tensor | slice, used: Tensor | int) -> Tensor:
        table, fading = self._table, 1 - 1 / _MEMORY
        if self._uses is None:
            self._uses = torch.zeros(len(table), dtype=torch.float32, device=table.device)
        self._uses, self._steps = self._uses.to(table.device) * fading, self._steps * fading + 1
        self._uses[rows] += used
        return self._uses[rows]

    def _decay_factor(self) -> float:
        """Decoupled weight decay is no part of the step that is scaled."""
        if not self._traits.decoupled_decay:
            return 1.0
        groups = self._optimizer.param_groups
        group = next(g for g in groups if any(p is self._table for p in g["params"]))
        return 1 - group["lr"] * group["weight_decay"]

    def state_dict(self) -> dict[str, Any]:
        return {"uses": self._uses, "steps": self._steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._uses, self._steps = state["uses"], state["steps"]
