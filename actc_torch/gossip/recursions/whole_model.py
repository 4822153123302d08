"""The base class of the recursions in which every round sends the whole model."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...options import Options
from ...parameters.layout import Chunk, Layout
from ...theory.mixing import Mixing
from ..backends.messages import Message
from ..backends.operands import Push
from ..backends.selection import Backends
from ..corrections.drift import Drift
from .base import Delivery, Recursion, relative_length


class WholeModelRecursion(Recursion):
    """A recursion in which every round sends the whole model, on any graph.

    The buffer `gap` adds up how the neighbours' messages differ from the agent's own. Drift
    correction and `overlap` work with any subclass.
    """

    def __init__(self, options: Options, mixing: Mixing, layout: Layout, backends: Backends):
        super().__init__(options, mixing, layout, backends)
        self._step_scale = mixing.step_scale
        self.gap = self._make_gap()
        self.drift: Drift | None = None
        if options.drift_correction:
            self.drift = Drift(layout, mixing.rates.beta, options.local_steps)

    def _make_gap(self) -> list[Tensor]:
        return self.layout.zeros()

    @abstractmethod
    def _combine(self, chunk: Chunk, messages: Sequence[Message], push: Push | None) -> None:
        """Apply messages, of which the last is the one that this agent has sent in this round."""

    def apply(self, chunk: Chunk, delivery: Delivery) -> None:
        messages, own = delivery.messages, delivery.own
        if own is None:
            own = messages[-1]._replace(payload=torch.empty_like(messages[-1].payload))
            own.encode_zeros(chunk)
        if delivery.own is None or delivery.arriving != delivery.now:
            # With overlap, earlier messages are mixed, and this round's moves only its sender.
            messages = [*messages, own._replace(weight=0.0)]
        self._combine(chunk, messages, self._push(chunk, delivery.steps))

    def _push(self, chunk: Chunk, steps: int) -> Push | None:
        return self.drift.owed(chunk, steps) if self.drift else None

    def between_rounds(self) -> None:
        """Add one step's share of drift correction's push."""
        layout, drift = self.layout, self.drift
        if drift is None or not layout.follow():
            return
        weight = 1 / (drift.local_steps * self._step_scale)  # the round scales it back
        for chunk in filter(drift.is_spread, layout.chunks):
            self._backends.select(chunk).add(layout, chunk, drift.push[chunk.index], weight)
        layout.note_change()

    def sums_to_zero(self, round_: int) -> Iterator[Tensor]:
        for chunk in self.layout.chunks:
            if self.drift and self.drift.is_due(chunk, round_):
                yield self.gap[chunk.index]
                yield self.drift.push[chunk.index]

    def surrender(self) -> tuple[list[Tensor], list[Tensor]]:
        self.gap, self.drift = [], None
        return super().surrender()

    def take_over(self, other: Recursion) -> None:
        super().take_over(other)
        # Another kind of recursion is for the complete graph, where a gap of 0 is as good as any.
        if isinstance(other, WholeModelRecursion) and type(other) is type(self):
            self.gap = other.gap
            if self.drift and other.drift:
                self.drift.take_over(other.drift)

    def buffers(self) -> list[Tensor]:
        return [*self.base, *self.gap, *self.residual, *(self.drift.push if self.drift else ())]

    def disagreement(self) -> float:
        return relative_length(self.gap, self.base)
