"""ACTC that pays back its quantization error, a share zeta of it in each round.

In ACTC the noise of every message stays in the parameters for good. Here an agent keeps what it
has meant to send and has not, and adds that to its next messages:

    Q_k         = Q(gap_k + residual_k + step_k / zeta)
    residual_k += step_k + zeta (gap_k - Q_k)

The rest is as in `actc.py`. The mean of w + residual moves by the mean step exactly, and
`averaged()` gives that. Messages stay unbiased, so the steps arrive without delay, and on a
complete graph all agents have the same w.
"""

from torch import Tensor

from ..corrections.drift import Drift
from ..parameters.layout import Chunk, Layout
from .actc import ACTC


class ResidualFeedback(ACTC):
    def __init__(self, layout: Layout, zeta: float, step_scale: float, drift: Drift | None) -> None:
        super().__init__(layout, zeta, step_scale, drift)
        self.residual = layout.zeros()

    def to_send(self, chunk: Chunk) -> Tensor:
        return super().to_send(chunk).add_(self.residual[chunk.index])

    def combine(self, chunk: Chunk, mixed: Tensor, own: Tensor) -> None:
        self.residual[chunk.index].add_(super().to_send(chunk).sub_(own), alpha=self.zeta)
        super().combine(chunk, mixed, own)
