"""What the recursions have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from ..corrections.drift import Drift
from ..parameters.layout import Chunk, Layout

#: Adds this agent's entry of C q to its second argument, by an uncompressed exchange of q.
MixExactly = Callable[[Tensor, Tensor], None]


class Coefficients(NamedTuple):
    """A recursion as the fused kernels take it. `kernels.rounds` has their equations."""

    gap_weight: float
    step_weight: float
    own_weight: float
    pull: float
    push_weight: float  # of what drift correction owes, in the compressor's input
    learning: float  # times beta
    fresh_pull: float = 0.0


class Operands(NamedTuple):
    """The buffers that the fused kernels take for one chunk. The last two may be empty."""

    base: Tensor
    gap: Tensor
    push: Tensor
    residual: Tensor


class Recursion(ABC):
    """Its buffers hold one tensor per chunk. The methods are its plain torch form."""

    #: Whether all agents rotate alike, so that a receiver undoes one rotation for all it gets.
    shares_rotations = False

    def __init__(self, layout: Layout, zeta: float, step_scale: float, drift: Drift | None) -> None:
        self.layout, self.zeta, self.step_scale, self.drift = layout, zeta, step_scale, drift
        #: What the parameters have yet to take in. Only residual feedback has any.
        self.residual: list[Tensor] = []
        #: By chunk, the parameters after the last round, where neither they nor the base hold that.
        self.previous: dict[int, Tensor] = {}

    @abstractmethod
    def start(self, mix: MixExactly | None) -> None:
        """The time-0 exchange, which agents with equal parameters can do without.

        The parameters are written only at the end, so a failure leaves them as they were.
        """

    def take_over(self, other: "Recursion") -> None:
        """In place of `start`: go on from one of the same form, which has nothing in flight."""
        self.residual = other.residual
        if self.drift and other.drift:
            self.drift.take_over(other.drift)

    def part(self, chunk: Chunk, round_: int) -> Chunk:
        """What a round sends of a chunk."""
        return chunk

    def lengths(self, chunk: Chunk) -> set[int]:
        """Of all that `part` may be."""
        return {chunk.size}

    @abstractmethod
    def rate(self, sender: int) -> float:
        """What the decoded message of `sender` is multiplied by."""

    def weight(self, sender: int, share: float, is_own: bool) -> float:
        """Of a message in the sum that is applied. `share` is the sender's entry of C."""
        return share * self.rate(sender)

    @abstractmethod
    def to_send(self, chunk: Chunk) -> Tensor:
        """The compressor's input, in the staging buffer."""

    def combine(self, chunk: Chunk, mixed: Tensor, own: Tensor) -> None:
        """Apply `mixed`, which is (C (rate Q))_k, and the agent's `own` Q_k."""
        raise NotImplementedError

    def finish(self, chunk: Chunk) -> None:  # noqa: B027
        """After `combine`, or after the kernels have stood in for it."""

    @abstractmethod
    def coefficients(self) -> Coefficients: ...

    @abstractmethod
    def base_and_gap(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """What the input is measured from, and what adds up `mixed`."""

    def operands(self, chunk: Chunk) -> Operands:
        base, gap = self.base_and_gap(chunk)
        push = self.drift.push[chunk.index] if self.drift else gap[:0]
        return Operands(base, gap, push, self.residual[chunk.index] if self.residual else gap[:0])

    def owed(self, chunk: Chunk) -> float:
        """The multiple of the push that this round has to deal with."""
        return self.drift.owed(chunk) if self.drift else 0.0

    def compressing(self, chunk: Chunk) -> tuple[float, ...]:
        """The factors of the kernel that compresses."""
        rule = self.coefficients()
        return rule.gap_weight, rule.step_weight, rule.push_weight * self.owed(chunk)

    def combining(self, chunk: Chunk) -> tuple[float, ...]:
        """The factors of the kernel that combines."""
        rule, beta = self.coefficients(), self.drift.beta if self.drift else 0.0
        return rule.own_weight, rule.pull, rule.fresh_pull, self.owed(chunk), beta * rule.learning

    def read(self, chunk: Chunk) -> Tensor:
        """The parameters in full precision, in the staging buffer."""
        return self.layout.read_precisely(chunk, self.base_and_gap(chunk)[0])

    def write(self, chunk: Chunk) -> None:
        """Set the parameters from the staging buffer."""
        self.layout.write(chunk)

    def needs_staging(self, chunk: Chunk) -> bool:
        """Whether the kernels have to go through `read` and `write`."""
        return chunk.addresses is None

    def buffers(self) -> list[Tensor]:
        """In the order in which checkpoints hold them."""
        bases, gaps = zip(*map(self.base_and_gap, self.layout.chunks), strict=True)
        return [*bases, *gaps, *self.residual, *(self.drift.push if self.drift else ())]

    def restore_start(self) -> None:
        """Put back the parameters that the time-0 exchange ended with."""
        self.layout.follow()
        for chunk in self.layout.chunks:
            self.layout.write(chunk, self.base_and_gap(chunk)[0])

    def unwritten(self) -> Iterator[Tensor]:
        """For each chunk, if at all, what an exact mean needs beyond the parameters."""
        for chunk, residual in zip(self.layout.chunks, self.residual, strict=False):
            if chunk.rounded:
                residual = (self.read(chunk) + residual).sub_(self.layout.read(chunk))
            yield residual

    def disagreement(self) -> float:
        parts = zip(*map(self.base_and_gap, self.layout.chunks), strict=True)
        base, gap = (sum(float(part.norm()) ** 2 for part in buffer) for buffer in parts)
        return (gap / base) ** 0.5 if base else 0.0
