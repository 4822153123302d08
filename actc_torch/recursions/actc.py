"""The paper's recursion. With step_k what agent k added to its parameters w_k since the last round:

    psi_k = w_k + step_k / zeta              adapt
    q_k  += zeta Q_k(psi_k - q_k)            compress: only Q_k crosses the wire
    w_k   = sum_l A[l, k] q_l                combine

Neither q_k nor a copy of any neighbour is stored. An agent keeps w_k and the gap w_k - q_k, which
is small and so loses nothing to rounding:

    Q_k    = Q(gap_k + step_k / zeta)
    mixed  = zeta (C Q)_k
    gap_k += mixed;   w_k += mixed + zeta Q_k

`overlap` takes `mixed` from the previous round's messages, and Q_k from this round's. Drift
correction's push is part of step_k, and its pull is zeta gap_k.
"""

from torch import Tensor

from ..corrections.drift import Drift
from ..parameters.layout import Chunk, Layout
from .base import Coefficients, MixExactly, Recursion


class ACTC(Recursion):
    def __init__(self, layout: Layout, zeta: float, step_scale: float, drift: Drift | None) -> None:
        super().__init__(layout, zeta, step_scale, drift)
        self.combined = layout.zeros()  # w
        self.gap = self._make_gaps(layout)  # w - q

    def _make_gaps(self, layout: Layout) -> list[Tensor]:
        return layout.zeros()

    def start(self, mix: MixExactly | None) -> None:
        for chunk in self.layout.chunks:
            q = self.layout.read(chunk, self.combined[chunk.index])
            if mix:
                mix(q, self.gap[chunk.index])
        if mix:
            for chunk in self.layout.chunks:
                self.layout.write(chunk, self.combined[chunk.index].add_(self.gap[chunk.index]))

    def take_over(self, other: Recursion) -> None:
        self.combined = [other.base_and_gap(chunk)[0] for chunk in self.layout.chunks]
        # Any other kind is for the complete graph, where a gap of 0 is as good as any.
        if isinstance(other, ACTC) and type(other) is type(self):
            self.gap = other.gap
        super().take_over(other)

    def rate(self, sender: int) -> float:
        return self.zeta

    def to_send(self, chunk: Chunk) -> Tensor:
        step = self.read(chunk).sub_(self.combined[chunk.index])
        values = step.mul_(self.step_scale / self.zeta).add_(self.gap[chunk.index])
        if self.drift:
            self.drift.add_owed(chunk, values, 1 / self.zeta)
        return values

    def combine(self, chunk: Chunk, mixed: Tensor, own: Tensor) -> None:
        self.gap[chunk.index].add_(mixed)
        combined = self.combined[chunk.index].add_(mixed.add_(own, alpha=self.zeta))
        self.layout.staging(chunk).copy_(combined)
        self.write(chunk)
        if self.drift:
            self.drift.learn(chunk, self.gap[chunk.index], self.zeta)

    def coefficients(self) -> Coefficients:
        zeta = self.zeta
        return Coefficients(
            1.0, self.step_scale / zeta, zeta, 0.0, push_weight=1 / zeta, learning=zeta
        )

    def base_and_gap(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        return self.combined[chunk.index], self.gap[chunk.index]
