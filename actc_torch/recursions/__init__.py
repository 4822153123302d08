"""What a round does to an agent's state. Each recursion has a file, with its equations.

`A[l, k]` is the weight that agent k gives to l, and C = A.T - I.
"""

from collections.abc import Iterable

from ..backends.triton.self_check import triton_device
from ..compression import Compressor
from ..corrections.drift import Drift
from ..engine.neighbours import Neighbours
from ..engine.progress import Progress
from ..options import Options
from ..parameters.layout import Layout
from .actc import ACTC
from .base import Recursion
from .error_feedback import ErrorFeedback
from .fresh_mixing import FreshMixing
from .one_model import OneModel
from .passes import Passes
from .residual_feedback import ResidualFeedback
from .staggered import Staggered
from .staggered_passes import StaggeredPasses


def make_recursion(
    options: Options, layout: Layout, wiring: Neighbours, progress: Progress
) -> Recursion:
    zeta, beta = wiring.rates
    if options.is_staggered:
        return Staggered(layout, zeta, options)
    drift = Drift(layout, beta, options.local_steps, progress) if options.drift_correction else None
    shared, variant = (layout, zeta, wiring.step_scale, drift), options.variant
    if not variant.has_images:
        is_tracked = options.track_gradients and not (options.mix_moments or drift)
        if variant.error_feedback and is_tracked and wiring.averages_exactly:
            return OneModel(*shared)
        return (ResidualFeedback if variant.error_feedback else ACTC)(*shared)
    kind = FreshMixing if variant.is_fresh else ErrorFeedback
    return kind(*shared, wiring.agent, wiring.omegas)


def make_passes(recursion: Recursion, compressors: Iterable[Compressor]) -> Passes:
    kind = StaggeredPasses if isinstance(recursion, Staggered) else Passes
    return kind(recursion, triton_device(recursion.layout, compressors))
