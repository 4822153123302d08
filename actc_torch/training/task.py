"""The interface between the training loop and what it trains, with helpers that tasks share."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..optim.optimizer import ACTCOptimizer
from .config import TrainConfig

_OTHER_SHUFFLE = 2**20


class Task(ABC):
    """The base class for what one agent trains: its data, model, schedule and evaluation.

    The model starts with the same weights on every agent.
    """

    model: nn.Module
    name: str  # the dataset's name
    score_tag: str  # the TensorBoard tag for the score that `evaluate` returns
    examples: int  # in one epoch over the data that this agent can read
    classes: tuple[str, ...] = ()
    unit = ""  # of a language model's loss, which is in nats per unit
    max_gradient_norm: float | None = None
    counts_epochs = True  # whether `default_steps` depends on the data
    #: Whether agents whose data has another `digest` are simply taken to have their own.
    may_differ, digest = False, ""
    has_chats = False

    def __init__(self, config: TrainConfig, agent: int, agents: int) -> None:
        self.config, self.agent, self.agents = config, agent, agents
        self.has_own_data = config.has_own_data
        self.tokens = 0  # that this agent has trained on
        self.settings: dict[str, Any] = {}  # that all agents must share, by the user's name for it
        self.remarks: list[str] = []  # on the data

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def split_among(self, agents: int) -> None:
        """The job has grown to so many agents. Divide shared data among them anew."""
        self.agents = agents

    @abstractmethod
    def make_optimizer(self) -> torch.optim.Optimizer: ...

    @abstractmethod
    def default_steps(self, per_epoch: float) -> int: ...

    @abstractmethod
    def schedule(self, step: int, total: int) -> float:
        """The learning rate at `step`, as a fraction of its peak."""

    @abstractmethod
    def losses(self, step: int, size: int) -> Iterator[Tensor]:
        """For each batch of a step of `size` examples, its share of the step's mean loss."""

    def backward(self, step: int, size: int) -> Tensor:
        """Leave the gradients of `size` examples in the model, and return their loss."""
        losses = []
        for loss in self.losses(step, size):
            loss.backward()
            losses.append(loss.detach())
        return torch.stack(losses).sum()

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context for a forward pass."""
        if self.config.bf16:
            return torch.autocast(self.device.type, torch.bfloat16)
        return contextlib.nullcontext()

    def position(self, step: int) -> tuple[int, int, int]:
        """Where this agent's examples begin in an endless order, their count, and its seed."""
        config, is_own = self.config, self.has_own_data
        index = step if is_own else step * self.agents + self.agent
        seed = config.seed + self.agent * is_own  # copies of one text then differ
        return index * config.step_size, config.step_size, seed

    def batches(self, examples: Tensor) -> list[tuple[Tensor, float]]:
        """A step's examples in `accumulate` even batches, each with its share of them."""
        # BatchNorm needs two examples, which a slow agent's smaller step may not have for each.
        count = min(self.config.accumulate, max(len(examples) // min(self.config.batch_size, 2), 1))
        return [(part, len(part) / len(examples)) for part in examples.tensor_split(count)]

    @staticmethod
    def resized(batch: Callable[[int], Tensor], seed: int, size: int) -> Tensor:
        """Return `size` examples from `batch(seed)`, where `size` is at most twice its length.

        Examples beyond the usual batch come from a shuffle with another seed.
        """
        usual = batch(seed)
        if size <= len(usual):
            return usual[:size]
        return torch.cat([usual, batch(seed + _OTHER_SHUFFLE)])[:size]

    @abstractmethod
    def evaluate(self, optimizer: ACTCOptimizer) -> float:
        """Collective: score the model's current weights on the held-out data."""

    def illustrate(self, charts: Any, step: int) -> None:  # noqa: B027
        """Log anything beyond the score, such as sample text, to the SummaryWriter `charts`."""

    def explain_memory(self) -> str:
        """What to change if the device runs out of memory."""
        return "Try a smaller --batch-size with --accumulate, or --bf16."

    def checkpointed(self) -> tuple[nn.Module, Any]:
        """The module that a checkpoint holds, and a hash of any weights that it leaves out."""
        return self.model, None

    def export(self, folder: Path) -> None:
        # Agents on their own disks each keep a copy; in a shared folder the copies are equal.
        partial = folder / f"model-{self.agent}.partial"
        torch.save({k: v.cpu() for k, v in self.model.state_dict().items()}, partial)
        partial.replace(folder / "model.pt")

    def own_part(self, held_out: Tensor, optimizer: ACTCOptimizer) -> Tensor:
        """Select the held-out examples that this agent scores: all its own, or a share."""
        if self.has_own_data or optimizer.communicator.is_late:
            return held_out
        return held_out[optimizer.members.index(optimizer.rank) :: len(optimizer.members)]

    def pooled_loss(self, optimizer: ACTCOptimizer, total: float, count: int) -> float:
        """Collective. Agents with texts of their own count equally, as they do in training."""
        if self.has_own_data:
            return pooled_mean(optimizer, total / count, 1)
        return pooled_mean(optimizer, total, count)


def pooled_mean(optimizer: ACTCOptimizer, total: float, count: int) -> float:
    """Collective: the sum of all agents' totals over the sum of their counts."""
    totals, counts = zip(*optimizer.gather([total, count]).values(), strict=True)
    return sum(totals) / max(sum(counts), 1)


def make_inner_optimizer(config: TrainConfig, model: nn.Module) -> torch.optim.Optimizer:
    return optimizer_for(config, [{"params": list(model.parameters())}])


def optimizer_for(
    config: TrainConfig, groups: list[dict[str, Any]], betas: tuple[float, float] = (0.9, 0.999)
) -> torch.optim.Optimizer:
    lr, decay = config.learning_rate, config.weight_decay
    if config.optimizer == "sgd":
        return torch.optim.SGD(groups, lr, config.momentum, weight_decay=decay)
    kind = torch.optim.Adam if config.optimizer == "adam" else torch.optim.AdamW
    return kind(groups, lr, betas, weight_decay=decay)
