"""The interface between the training loop and what it trains, with helpers that tasks share."""

import contextlib
import gc
import logging
import math
import os
import statistics
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._utils.extras import require
from ..optim.optimizer import ACTCOptimizer
from .config import TrainConfig
from .muon import MuonWithAdamW

logger = logging.getLogger(__name__)

T = TypeVar("T")

#: For a pretraining: the ratio that Hoffmann et al. (2022) found best.
TOKENS_PER_PARAMETER = 20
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
    #: Hashes, by which agents compare their data. Without the second, the first covers both parts.
    digest = held_out_digest = ""
    has_chats = False
    base = ""  # a hash of the frozen weights, where each host may hold them in its own way
    #: Of a language model that is trained from scratch, and the tokens in one of its examples.
    width: int | None = None
    context = 1
    smallest_batch = 1

    def __init__(self, config: TrainConfig, agent: int, agents: int) -> None:
        self.config, self.agent, self.agents = config, agent, agents
        self.has_own_data = config.has_own_data
        self.founders = agents  # with which the run began
        self.offset = 0  # in the shared order, since the job has had other sizes
        #: At the own pace: where the examples of this step begin in that order.
        self.drawn: int | None = None
        self.held_out_digests: dict[int, str] = {}  # by rank
        self._scorers: list[int] | None = None  # among whom an evaluation under way is divided
        #: The examples that go through the model at once. It falls if the memory runs out.
        self.micro_batch = config.micro_batch or config.batch_size
        self.tokens = 0  # that this agent has trained on
        self.settings: dict[str, Any] = {}  # that all agents must share, by the user's name for it
        self.remarks: list[str] = []  # on the data
        #: The last loss on this agent's own held-out data, and that before any training.
        self.own_loss: float | None = None
        self.untrained_loss: float | None = None

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    @property
    def learning_rate(self) -> float:
        return self.config.learning_rate(self.width)

    def given_steps(self, founders: int) -> int | None:
        """By --steps or --tokens."""
        config, per_step = self.config, founders * self.config.step_size * self.context
        return config.steps or (config.tokens and math.ceil(config.tokens / per_step))

    def split_among(self, agents: int) -> None:
        """The job has grown, or `has_own_data` has changed. Take this agent's share anew."""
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

        def attempt() -> Tensor:
            losses = []
            for loss in self.losses(step, size):
                loss.backward()
                losses.append(loss.detach())
            return torch.stack(losses).sum()

        return self._within_memory(attempt)

    def _within_memory(self, attempt: Callable[[], T]) -> T:
        """Try again with less, as long as the memory runs out and there is less."""
        while True:
            tokens = self.tokens
            try:
                return attempt()
            except RuntimeError as error:
                if not is_out_of_memory(error) or not (change := self._step_down()):
                    raise
            logger.warning("Agent %d ran out of memory, and goes on with %s.", self.agent, change)
            self.model.zero_grad()
            self.tokens = tokens
            gc.collect()  # the error's frames held the activations
            torch.cuda.empty_cache()

    def _step_down(self) -> str:
        if self.micro_batch // 2 >= self.smallest_batch:
            self.micro_batch = math.ceil(self.micro_batch / 2)
            return f"a micro-batch of {self.micro_batch}"
        if self.config.gradient_checkpointing is None and self.start_recomputing():
            return "gradient checkpointing"
        return ""

    def start_recomputing(self) -> bool:
        """Turn gradient checkpointing on. False if it is on already, or if there is none."""
        return False

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context for a forward pass."""
        if self.config.bf16:
            return torch.autocast(self.device.type, torch.bfloat16)
        return contextlib.nullcontext()

    def position(self, step: int) -> tuple[int, int, int]:
        """Where this agent's examples begin in an endless order, their count, and its seed."""
        config, is_own = self.config, self.has_own_data
        size, seed = config.step_size, config.seed + self.agent * is_own  # copies then differ
        first = self.dealt(step) + self.agent * size if self.drawn is None else self.drawn
        return step * size if is_own else first, size, seed

    def dealt(self, step: int) -> int:
        """The examples of the shared order that all agents together take before that step."""
        return self.offset + step * self.agents * self.config.step_size

    def batches(self, examples: Tensor) -> list[tuple[Tensor, float]]:
        """A step's examples in even micro-batches, each with its share of them."""
        # BatchNorm needs two examples, which a slow agent's smaller step may not have for each.
        most = max(len(examples) // min(self.micro_batch, 2), 1)
        count = min(math.ceil(self.config.step_size / self.micro_batch), most)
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
    def evaluate(self, optimizer: ACTCOptimizer | None) -> float:
        """Collective: score the model's current weights on the held-out data."""

    def illustrate(self, charts: Any, step: int) -> None:  # noqa: B027
        """Log anything beyond the score, such as sample text, to the SummaryWriter `charts`."""

    def expect_chats(self) -> None:  # noqa: B027
        """Some agent's data has chats, so the model that each agent saves must be able to chat."""

    def explain_memory(self) -> str:
        """What to change if the device runs out of memory."""
        return "Try --bf16, or a smaller model."

    def checkpointed(self) -> nn.Module:
        """The part of the model that a checkpoint holds."""
        return self.model

    def has_base(self, saved: Any) -> bool:
        """Whether the weights that checkpoints leave out are those with this hash."""
        return saved == (self.base or None)

    @property
    @abstractmethod
    def description(self) -> dict[str, Any]:
        """What `exporting.py` needs to build the model again, as JSON."""

    def export(self, folder: Path) -> None:
        write_state_dict(folder, self.model.state_dict(), self.agent)

    def score(self, optimizer: ACTCOptimizer | None) -> float:
        """Collective: `evaluate`, and again if an agent was lost meanwhile.

        Without an optimizer, it scores all of this agent's held-out data, and waits for nobody.
        """
        while True:
            score = self._within_memory(lambda: self.evaluate(optimizer))
            if self._scorers is not None:
                return score

    def own_part(self, held_out: Tensor, optimizer: ACTCOptimizer | None) -> Tensor:
        """Select this agent's share, among those that are present and hold the same examples."""
        is_alone = optimizer is None or optimizer.communicator.is_late
        self._scorers = optimizer.members if optimizer and not is_alone else [self.agent]
        digests = self.held_out_digests
        alike = [k for k in self._scorers if digests.get(k) == digests.get(self.agent)]
        return held_out[alike.index(self.agent) :: len(alike)]

    def pooled(
        self, optimizer: ACTCOptimizer | None, total: float, count: int
    ) -> list[list[float]]:
        """Collective: the sums of the agents' totals and counts, for each set of held-out data.

        This agent's set comes first.
        """
        if optimizer is None:
            return [[total, count]]
        told = optimizer.gather(
            [self._scorers, self.held_out_digests.get(self.agent), total, count]
        )
        sums = {self.held_out_digests.get(self.agent): [0.0, 0.0]}
        for scorers, digest, *values in told.values():
            sums[digest] = [a + b for a, b in zip(sums.get(digest, (0, 0)), values, strict=True)]
            if scorers != list(told):  # some examples were left out, or counted twice
                self._scorers = None
        return list(sums.values())

    def pooled_loss(self, optimizer: ACTCOptimizer | None, total: float, count: int) -> float:
        """Collective. Different texts count equally, whatever their sizes."""
        losses = [a / max(b, 1) for a, b in self.pooled(optimizer, total, count)]
        self.own_loss = losses[0]
        return statistics.fmean(losses)


def write_state_dict(folder: Path, weights: Mapping[str, Any], agent: int) -> None:
    # Agents on their own disks each keep a copy; in a shared folder the copies are equal.
    partial = folder / f"model-{agent}.partial"
    torch.save({k: v.cpu() if isinstance(v, Tensor) else v for k, v in weights.items()}, partial)
    partial.replace(folder / "model.pt")


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA has a type for it. The others are the words of the CPU's allocator and of MPS."""
    words = "can't allocate memory", "not enough memory", "out of memory"
    return isinstance(error, torch.OutOfMemoryError) or any(each in str(error) for each in words)


def optimizer_for(
    task: Task, groups: list[dict[str, Any]], betas: tuple[float, float] = (0.9, 0.999)
) -> torch.optim.Optimizer:
    config, lr, decay = task.config, task.learning_rate, task.config.weight_decay
    if config.optimizer == "sgd":
        return torch.optim.SGD(groups, lr, config.momentum, weight_decay=decay)
    if config.optimizer == "muon":
        return MuonWithAdamW(task.model, groups, lr, betas, decay)
    kind = torch.optim.Adam if config.optimizer == "adam" else torch.optim.AdamW
    kind = (
        require("bitsandbytes", "quantize").optim.AdamW8bit if "8bit" in config.optimizer else kind
    )
    return kind(groups, lr, betas, weight_decay=decay)


def pick_device(name: str) -> torch.device:
    if name == "auto":
        has_mps = torch.backends.mps.is_available()
        name = "cuda" if torch.cuda.is_available() else "mps" if has_mps else "cpu"
    if name == "mps" and not torch.backends.mps.is_available():
        raise ValueError("--device mps needs a Mac's GPU, and torch sees none. Use --device cpu.")
    if name == "cuda":
        if not torch.cuda.is_available():
            raise ValueError("--device cuda needs a GPU, and torch sees none. Use --device cpu.")
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    return torch.device(name)
