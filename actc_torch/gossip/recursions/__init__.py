"""The recursions: the equations by which a round changes an agent's state, one to a file.

A recursion owns its buffers, and asks a backend for the arithmetic. It knows nothing of networks.
In the equations, `A[l, k]` is the weight that agent k gives to agent l, and C = A.T - I.
"""

from ...options import Options
from ...parameters.layout import Layout
from ...theory.mixing import Mixing
from ..backends.selection import Backends
from .actc import ACTC
from .base import Recursion
from .error_feedback import ErrorFeedback
from .fresh_mixing import FreshMixing
from .one_model import OneModel
from .residual_feedback import ResidualFeedback
from .staggered import Staggered


def make_recursion(
    options: Options, mixing: Mixing, layout: Layout, backends: Backends
) -> Recursion:
    """The recursion that these options ask for, with all its buffers at 0."""
    return _kind(options, mixing)(options, mixing, layout, backends)


def _kind(options: Options, mixing: Mixing) -> type[Recursion]:
    variant = options.variant
    if options.is_staggered:
        return Staggered
    if variant.has_images:
        return FreshMixing if variant.is_fresh else ErrorFeedback
    if not variant.error_feedback:
        return ACTC
    is_tracked = options.track_gradients and not (options.mix_moments or options.drift_correction)
    return OneModel if is_tracked and mixing.averages_exactly else ResidualFeedback
