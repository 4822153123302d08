"""CHOCO-SGD's update (Koloskova, Stich and Jaggi, ICML 2019), on ACTC's messages.

The parameters x_k stay unquantized, so no compression noise gets into their mean. h_k, their image
at the neighbours, chases them:

    Q_k  = Q(x_k - h_k)
    h_k += Q_k / (1 + omega_k)
    x_k += zeta (C h)_k

An agent keeps h_k and (C h)_k, which it updates from the messages. `overlap` updates the latter
from the previous round's. Drift correction's push is added to x_k first, and its pull is the last
line.
"""

from collections.abc import Mapping

from torch import Tensor

from ..corrections.drift import Drift
from ..parameters.layout import Chunk, Layout
from ..theory.systems import feedback_rate
from .base import Coefficients, MixExactly, Recursion


class ErrorFeedback(Recursion):
    def __init__(
        self,
        layout: Layout,
        zeta: float,
        step_scale: float,
        drift: Drift | None,
        agent: int,
        omegas: Mapping[int, float],
    ) -> None:
        super().__init__(layout, zeta, step_scale, drift)
        self._agent, self._omegas = agent, omegas
        self.image = layout.zeros()  # h
        self.image_gap = layout.zeros()  # C h
        # x after the last round, where the parameters cannot hold it or the step must be scaled.
        self.previous = {
            chunk.index: chunk.zeros()
            for chunk in layout.chunks
            if chunk.rounded or step_scale != 1
        }

    def start(self, mix: MixExactly | None) -> None:
        for chunk in self.layout.chunks:
            image = self.layout.read(chunk, self.image[chunk.index])
            if chunk.index in self.previous:
                self.previous[chunk.index].copy_(image)
            if mix:
                mix(image, self.image_gap[chunk.index])

    def take_over(self, other: Recursion) -> None:
        assert isinstance(other, ErrorFeedback)
        self.image, self.image_gap, self.previous = other.image, other.image_gap, other.previous
        super().take_over(other)

    def rate(self, sender: int) -> float:
        return float(feedback_rate(self._omegas[sender]))

    def to_send(self, chunk: Chunk) -> Tensor:
        return self._pushed(chunk).sub_(self.image[chunk.index])

    def combine(self, chunk: Chunk, mixed: Tensor, own: Tensor) -> None:
        self.image[chunk.index].add_(own, alpha=self.rate(self._agent))
        self.image_gap[chunk.index].add_(mixed)
        seen = self.seen(chunk, mixed)
        self._pushed(chunk).add_(seen, alpha=self.zeta)
        self.write(chunk)
        if self.drift:
            self.drift.learn(chunk, seen, self.zeta)

    def seen(self, chunk: Chunk, mixed: Tensor) -> Tensor:
        """The way to the neighbours, as far as this agent knows it."""
        return self.image_gap[chunk.index]

    def _pushed(self, chunk: Chunk) -> Tensor:
        values = self.read(chunk)
        if self.drift:
            self.drift.add_owed(chunk, values)
        return values

    def coefficients(self) -> Coefficients:
        rate = self.rate(self._agent)
        return Coefficients(0.0, 1.0, rate, pull=self.zeta, push_weight=1.0, learning=1.0)

    def base_and_gap(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        return self.image[chunk.index], self.image_gap[chunk.index]

    def read(self, chunk: Chunk) -> Tensor:
        if (previous := self.previous.get(chunk.index)) is None:
            return self.layout.read(chunk)
        values = self.layout.read_precisely(chunk, previous)
        if self.step_scale != 1:
            values.sub_(previous).mul_(self.step_scale).add_(previous)
        return values

    def write(self, chunk: Chunk) -> None:
        if chunk.index in self.previous:
            self.previous[chunk.index].copy_(self.layout.staging(chunk))
        self.layout.write(chunk)

    def needs_staging(self, chunk: Chunk) -> bool:
        return super().needs_staging(chunk) or chunk.index in self.previous

    def buffers(self) -> list[Tensor]:
        return [*super().buffers(), *self.previous.values()]
