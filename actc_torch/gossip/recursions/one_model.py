"""Residual feedback without a gap, for gradient tracking on the complete graph.

Every round ends with all agents at one model.

The gap predicts the part of an agent's step that is its own in round after round. Gradient tracking
leaves no such part, and on a complete graph nothing else needs the gap, so it is not kept:

    Q_k         = Q(residual_k + step_k / zeta)
    residual_k += step_k - zeta Q_k
    w_k        += zeta mean_l Q_l
"""

from collections.abc import Sequence

from torch import Tensor

from ..._utils.memory import zeros
from ...parameters.layout import Chunk
from ..backends.messages import Message
from ..backends.operands import Push
from .residual_feedback import ResidualFeedback


class OneModel(ResidualFeedback):
    """Residual feedback whose gap is always 0, and takes the memory of only one chunk."""

    def _make_gap(self) -> list[Tensor]:
        """The backends write a gap, so the chunks of one type share one that is wiped after use."""
        chunks = self.layout.chunks
        largest = {chunk.dtype: chunk for chunk in sorted(chunks, key=lambda c: c.size)}
        shared = {dtype: zeros(c.size, dtype, c.device) for dtype, c in largest.items()}
        return [shared[chunk.dtype][: chunk.size] for chunk in chunks]

    def _combine(self, chunk: Chunk, messages: Sequence[Message], push: Push | None) -> None:
        super()._combine(chunk, messages, push)
        self.gap[chunk.index].zero_()

    def mix_start(self, chunk: Chunk, mixed: Tensor) -> None:
        self.base[chunk.index].add_(mixed)

    def buffers(self) -> list[Tensor]:
        return [*self.base, *self.residual]
