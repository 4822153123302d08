"""What a round does to an agent's state. Each recursion has a file, with its equations.

`A[l, k]` is the weight that agent k gives to l, and C = A.T - I.
"""

from ..network.wiring import Wiring
from ..options import Options
from ..parameters.layout import Layout
from .actc import ACTC
from .base import Recursion
from .error_feedback import ErrorFeedback


def make_recursion(options: Options, layout: Layout, wiring: Wiring) -> Recursion:
    if options.error_feedback:
        return ErrorFeedback(layout, wiring.zeta, wiring.step_scale, wiring.agent, wiring.omegas)
    return ACTC(layout, wiring.zeta, wiring.step_scale)
