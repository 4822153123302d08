"""Lengthening the steps of weights that few agents use at once, under optimizers that normalise.

Under DDP, Adam gives a weight a step of full length if any rank has a gradient for it. Here only
the agents that have one take a step, and the mean over all N is shorter. Calibration and the shared
second moment make up for a root of that. The rest is

    step *= sqrt(any / mean)

where `any` is the share of the steps in which some agent uses the weight, and `mean` is the share
in which a typical agent does. For a whole tensor the agents measure both. `rows.py` estimates them
for the rows of a large embedding. Under the shared model, the owner's weights do most of this job.
"""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..parameters.kinds import is_shard
from .late_sums import LateSum
from .rows import RowFactors
from .traits import Traits

_FEWEST_ROWS = 1024  # of an embedding whose rows are treated one by one
_DECAY = 0.75  # of the measured shares, per sample
_PRIME = 65521  # signatures stay so small that float32 adds those of 256 agents exactly


def lookup_tables(model: nn.Module) -> set[int]:
    """The `id` of each large embedding. One that is also an output layer uses all its rows."""
    tables = [m.weight for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)]
    tied = {id(m.weight) for m in model.modules() if isinstance(m, nn.Linear)}
    return {id(table) for table in tables if len(table) >= _FEWEST_ROWS} - tied


class Usage(LateSum):
    """How often each tensor has a gradient, on this agent and on the others.

    A sample has, for each tensor: the share of steps with a gradient, the log of the share without,
    and a signature of which steps those were.
    """

    precedes_step = False

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer, self._agents, self._has_owners = optimizer, 1, False
        self._rows: dict[int, RowFactors] = {}  # by position
        self._begin([])

    def _begin(self, tensors: Sequence[Tensor]) -> None:
        self._tensors, self.size, self._window = tensors, 3 * len(tensors), 0
        self._uses, self._signatures = np.zeros((2, len(tensors)), np.int64)
        self._any, self._mean = [0.0] * len(tensors), [0.0] * len(tensors)

    def follow(
        self,
        tensors: Sequence[Tensor],
        traits: Mapping[int, Traits],
        lookups: Collection[int],
        agents: int,
        has_owners: bool,
    ) -> None:
        """Look after these tensors. If they are the same as before, it keeps what it knows."""
        self._agents, self._has_owners = agents, has_owners
        if [*map(id, self._tensors)] != [*map(id, tensors)]:
            self._begin(tensors)
            self._rows = {
                position: RowFactors(self._optimizer, tensor, traits[id(tensor)])
                for position, tensor in enumerate(tensors)
                if id(tensor) in lookups and not is_shard(tensor)
            }

    def ratios(self) -> dict[int, float]:
        """`any / mean`, by the `id` of each tensor for which it is above 1."""
        shares = zip(self._tensors, self._any, self._mean, strict=True)
        return {id(t): min(some / mean, self._agents) for t, some, mean in shares if some > mean}

    @contextlib.contextmanager
    def around_step(self) -> Iterator[None]:
        """Count the step, and scale the rows of embeddings. Enter it before groups are split."""
        self._window += 1
        is_unused = np.array([tensor.grad is None for tensor in self._tensors], bool)
        self.is_used |= bool(is_unused.any()) and not self._has_owners
        self._uses += ~is_unused
        self._signatures = (3 * self._signatures + is_unused) % _PRIME
        with contextlib.ExitStack() as stack:
            for rows in self._rows.values():
                stack.enter_context(rows.around_step(self._agents, self._has_owners))
            yield

    def sample(self, round_: int) -> Tensor:
        shares = [uses / max(self._window, 1) for uses in self._uses.tolist()]
        logs = [math.log(max(1 - share, 1e-6)) for share in shares]
        rows = [shares, logs, self._signatures.tolist()]
        values = torch.tensor(rows, dtype=torch.float32, device="cpu")
        self._window = self._uses[:] = self._signatures[:] = 0
        return values.view(-1)

    def update(self, own: Tensor, total: Tensor, agents: int) -> None:
        rows = zip(*total.view(3, -1).tolist(), own.view(3, -1)[2].tolist(), strict=True)
        for k, (shares, logs, signatures, own_signature) in enumerate(rows):
            mean = shares / agents
            # Agents that differ in their steps are taken to choose them independently.
            some = mean if signatures == agents * own_signature else max(-math.expm1(logs), mean)
            self._any[k] = _DECAY * self._any[k] + some
            self._mean[k] = _DECAY * self._mean[k] + mean

    def state_dict(self) -> dict[str, Any]:
        lists = [self._uses.tolist(), self._signatures.tolist(), list(self._any), list(self._mean)]
        rows = [each.state_dict() for each in self._rows.values()]
        return {"window": self._window, "lists": lists, "rows": rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._window = state["window"]
        self._uses, self._signatures = np.array(state["lists"][:2], np.int64)
        self._any, self._mean = map(list, state["lists"][2:])
        for rows, saved in zip(self._rows.values(), state["rows"], strict=True):
            rows.load_state_dict(saved)
