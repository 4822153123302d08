"""Residual feedback: ACTC that pays back a share zeta of its quantization error in each round.

In ACTC the noise of every message stays in the parameters for good. Here an agent keeps what it
has meant to send and has not, and adds that to its next messages:

    Q_k         = Q(gap_k + residual_k + step_k / zeta)
    residual_k += step_k + zeta (gap_k - Q_k)

The rest is as in `actc.py`. The mean of w + residual moves by the mean step exactly, and
`averaged()` gives that. Messages stay unbiased, so the steps arrive without delay, and on a
complete graph all agents have the same w.
"""

from ...options import Options
from ...parameters.layout import Layout
from ...theory.mixing import Mixing
from ..backends.selection import Backends
from .actc import ACTC


class ResidualFeedback(ACTC):
    """ACTC with a residual, which its `step` sends and its `_combine` updates."""

    def __init__(self, options: Options, mixing: Mixing, layout: Layout, backends: Backends):
        super().__init__(options, mixing, layout, backends)
        self.residual = layout.zeros()
