"""The interface of a recursion: what a round, a start and a checkpoint ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from ...options import Options
from ...parameters.layout import Chunk, Layout
from ...theory.mixing import Mixing
from ..backends.messages import Message
from ..backends.operands import Step, Weights
from ..backends.selection import Backends


class Delivery(NamedTuple):
    """The messages that one round has for one chunk."""

    now: int  # the round that is under way
    steps: int  # inner steps since the last round
    #: What this agent has sent in round `now`. None if it only applies what is still in flight.
    own: Message | None
    #: The round whose messages have arrived. None while the first are still in flight.
    arriving: int | None
    messages: Sequence[Message]  # of round `arriving`, with this agent's last


class Recursion(ABC):
    """A recursion in which each round sends one message to all neighbours, and its state.

    Each buffer is a list with one tensor for each chunk. A round calls `step` for every chunk, then
    `after_sending`, then `apply` for every chunk.
    """

    #: Whether all agents rotate alike, so that a receiver undoes one rotation for all it gets.
    shares_rotations = False

    def __init__(self, options: Options, mixing: Mixing, layout: Layout, backends: Backends):
        self.layout, self.zeta = layout, mixing.rates.zeta
        self._backends = backends
        #: What the step of the parameters w is measured from.
        self.base = layout.zeros()
        #: What the agent has meant to send and has not. It is empty without residual feedback.
        self.residual: list[Tensor] = []

    def weights(self, chunk: Chunk) -> Weights:
        """How a backend reads and writes this chunk of the parameters."""
        return Weights(self.layout, chunk, self.base[chunk.index])

    # ---- a round

    def part(self, chunk: Chunk, round_: int) -> Chunk:
        """The part of the chunk that this round sends. It may be empty."""
        return chunk

    def part_sizes(self, chunk: Chunk) -> set[int]:
        """The sizes of all the parts that `part` can return, but for 0."""
        return {chunk.size}

    @abstractmethod
    def step(self, part: Chunk, steps: int) -> Step:
        """What to compress and send, after so many inner steps since the last round."""

    def between_rounds(self) -> None:  # noqa: B027
        """Work for an inner step that does not end with a round."""

    def after_sending(self) -> None:  # noqa: B027
        """Work for the time in which this round's messages are on their way."""

    @abstractmethod
    def message_weight(self, sender: int, share: float, is_own: bool) -> float:
        """A message's weight in the sum that is applied. `share` is the sender's entry of C."""

    @abstractmethod
    def apply(self, chunk: Chunk, delivery: Delivery) -> None:
        """Change the parameters and the buffers by the messages."""

    def sums_to_zero(self, round_: int) -> Iterator[Tensor]:
        """The buffers from which the agents must subtract their weighted mean before this round."""
        return iter(())

    # ---- starting, and changing to another recursion

    def start(self) -> None:
        """Begin at the current parameters, as if every agent had the same."""
        for chunk in self.layout.chunks:
            self.layout.read(chunk, self.base[chunk.index])

    def mix_start(self, chunk: Chunk, mixed: Tensor) -> None:
        """After `start`, where the agents' parameters differ: take in `mixed`, (C base)_k."""
        self.base[chunk.index].add_(mixed)

    def finish_mixed_start(self) -> None:
        """After `mix_start` of every chunk. A failure before it leaves the parameters alone."""
        self.restore_start()

    def restore_start(self) -> None:
        """Set the parameters to those that the start ended with."""
        self.layout.follow()
        for chunk in self.layout.chunks:
            self.layout.write(chunk, self.base[chunk.index])

    def hand_over(self) -> None:  # noqa: B027
        """Prepare for another recursion's `take_over`."""

    def surrender(self) -> tuple[list[Tensor], list[Tensor]]:
        """After `hand_over`, free all else, and return `base` and `residual` for good."""
        residual, self.residual = self.residual, []
        return self.base, residual

    def take_over(self, other: "Recursion") -> None:
        """In place of `start`, go on from a recursion that has nothing in flight. Both must have
        the same form of error feedback."""
        self.base, self.residual = other.base, other.residual

    # ---- looking at the state

    @abstractmethod
    def buffers(self) -> list[Tensor]:
        """All the state, in the order in which checkpoints hold it."""

    @abstractmethod
    def disagreement(self) -> float:
        """This agent's distance from its neighbours, relative to the length of the parameters."""

    def unwritten(self) -> Iterator[Tensor]:
        """For each chunk, what an exact mean has to add to the parameters. It may yield nothing."""
        for chunk, residual in zip(self.layout.chunks, self.residual, strict=False):
            if chunk.rounded:
                residual = (self.weights(chunk).read() + residual).sub_(self.layout.read(chunk))
            yield residual


def relative_length(buffer: Sequence[Tensor], base: Sequence[Tensor], repeats: int = 1) -> float:
    """The length of `buffer`, taken so many times, over the length of `base`."""
    top, bottom = (sum(float(part.norm()) ** 2 for part in each) for each in (buffer, base))
    return (top * repeats / bottom) ** 0.5 if bottom else 0.0
