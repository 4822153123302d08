"""Residual feedback where every round ends with all agents at one model, and steps are not skewed.

The gap predicts the part of an agent's step that is its own in round after round. Gradient tracking
leaves no such part, and on a complete graph nothing else needs the gap, so it is not kept:

    Q_k         = Q(residual_k + step_k / zeta)
    residual_k += step_k - zeta Q_k
    w_k        += zeta mean_l Q_l
"""

from torch import Tensor

from .._utils.memory import zeros
from ..parameters.layout import Chunk, Layout
from .base import MixExactly
from .residual_feedback import ResidualFeedback


class OneModel(ResidualFeedback):
    def _make_gaps(self, layout: Layout) -> list[Tensor]:
        """The kernels write a gap, so the chunks of one type share one that is wiped after use."""
        largest = {chunk.dtype: chunk for chunk in sorted(layout.chunks, key=lambda c: c.size)}
        shared = {dtype: zeros(c.size, dtype, c.device) for dtype, c in largest.items()}
        return [shared[chunk.dtype][: chunk.size] for chunk in layout.chunks]

    def start(self, mix: MixExactly | None) -> None:
        for chunk in self.layout.chunks:
            values = self.layout.read(chunk, self.combined[chunk.index])
            if mix:
                mix(values, self.gap[chunk.index])
                values.add_(self.gap[chunk.index])
                self.finish(chunk)
        for chunk in self.layout.chunks if mix else ():
            self.layout.write(chunk, self.combined[chunk.index])

    def finish(self, chunk: Chunk) -> None:
        self.gap[chunk.index].zero_()

    def buffers(self) -> list[Tensor]:
        return [*self.combined, *self.residual]
