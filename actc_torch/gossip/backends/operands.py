"""The records with which a recursion tells a backend what to compute, for one chunk."""

from typing import NamedTuple

from torch import Tensor

from ...parameters.layout import Chunk, Layout


class Weights(NamedTuple):
    """One chunk of the parameters w, with the buffer `base` from which their step is measured."""

    layout: Layout
    chunk: Chunk
    base: Tensor
    #: The factor on this agent's step. Without `previous`, it is left to the caller of `read`.
    step_scale: float = 1.0
    #: w after the last round, for a recursion in which `base` is something else.
    previous: Tensor | None = None

    def read(self) -> Tensor:
        """w in the layout's staging buffer, with the digits that half precision cannot hold."""
        if self.previous is None:
            return self.layout.read_precisely(self.chunk, self.base)
        values = self.layout.read_precisely(self.chunk, self.previous)
        if self.step_scale != 1:
            values.sub_(self.previous).mul_(self.step_scale).add_(self.previous)
        return values

    def write(self) -> None:
        """Set w from the layout's staging buffer."""
        if self.previous is not None:
            self.previous.copy_(self.layout.staging(self.chunk))
        self.layout.write(self.chunk)


class Term(NamedTuple):
    """A buffer times a number."""

    values: Tensor
    weight: float = 1.0


class Step(NamedTuple):
    """The input of the compressor: scale (w - base) + gap + push + residual."""

    weights: Weights
    scale: float = 1.0
    gap: Tensor | None = None
    push: Term | None = None
    #: Its weight may differ from 1 only without a gap: the kernels have one factor for both.
    residual: Term | None = None


class Push(NamedTuple):
    """Drift correction's buffer, the share of it that this round adds, and its learning rate."""

    values: Tensor
    owed: float
    beta: float


class Guess(NamedTuple):
    """A guess at the other agents' step, and how many times it has been added to w."""

    values: Tensor
    lead: float
