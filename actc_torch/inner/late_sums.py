"""Statistics of which an agent knows its own share now, and the other agents' shares late."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor


class LateSum(ABC):
    """A few numbers that the agents add up now and then, while they go on training."""

    #: The length of a sample, which is the same on every agent.
    size: int
    #: Whether the training loop has needed it. Until some agent's has, nothing is sent.
    is_used = False
    #: Whether the loop uses it before `step()`, which is when a loaded state is taken up.
    precedes_step = True

    @abstractmethod
    def sample(self, round_: int) -> Tensor:
        """This agent's numbers, as float32 on the CPU. All 0 if it has nothing to say."""

    @abstractmethod
    def update(self, own: Tensor, total: Tensor, agents: int) -> None:
        """Take in the sum of a sample over all agents."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class ItemCount(LateSum):
    """The number of tokens, or other items, in the batches of all agents together.

    A loss that is divided by it weighs all items equally, as it does under DDP.
    """

    size = 2

    def __init__(self) -> None:
        self._sum: Tensor | float = 0.0  # of this agent's counts since the last sample
        self._batches = 0
        #: The usual count in another agent's batch, once it is known.
        self.of_another: float | None = None

    def total(self, own: Tensor, agents: int) -> Tensor:
        """This agent's count for one step, plus what the others usually have."""
        self.is_used, self._sum, self._batches = True, self._sum + own.float(), self._batches + 1
        if self.of_another is None:
            return own * agents
        return own + round(self.of_another * (agents - 1))

    def sample(self, round_: int) -> Tensor:
        own = [float(self._sum) / self._batches, 1.0] if self._batches else [0.0, 0.0]
        self._sum, self._batches = 0.0, 0
        return torch.tensor(own, dtype=torch.float32, device="cpu")

    def update(self, own: Tensor, total: Tensor, agents: int) -> None:
        count, others = (total - own).tolist()
        if others:
            self.of_another = count / others

    def state_dict(self) -> dict[str, Any]:
        return {"sum": float(self._sum), "batches": self._batches, "of_another": self.of_another}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sum, self._batches = state["sum"], state["batches"]
        self.of_another = state["of_another"]
