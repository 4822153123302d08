"""Choosing the compression step zeta and the drift-correction rate beta for a stable run.

They are chosen together, because both raise the loop gain of `stability.py`, which must stay below
1.
"""

from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..topology import Topology
from .stability import Loop, three_digits
from .systems import Variant

_MAX_BETA = 0.5  # above this, drift correction learns more gradient noise than drift
_FRESH_GAIN = 0.7  # leaves room for beta


class Rates(NamedTuple):
    """The factor zeta on each compressed message, and the rate beta of drift correction."""

    zeta: float
    beta: float = 0.0  # 0 without drift correction


def max_beta(topology: Topology, omega: ArrayLike, zeta: float, **variant: Any) -> float:
    """The beta at which the loop gain reaches 1, or 0 if `zeta` leaves no room.

    Above 128 agents that are not all alike, this is an estimate from the graph's eigenvalues.

    >>> from actc_torch import Topology
    >>> round(max_beta(Topology.from_family("directed-ring", 4), omega=0, zeta=1), 2)
    0.4
    """
    return Loop(topology, omega, Variant(**variant)).beta_limit(zeta, 1e-4)


def auto_rates(
    topology: Topology,
    omega: ArrayLike,
    zeta: float | str = "auto",
    beta: float | str = "auto",
    **variant: Any,
) -> Rates:
    """Choose whichever of `zeta` and `beta` is "auto". A `beta` of 0 means no drift correction.

    beta is half its limit. zeta starts from its value without drift correction, and is lowered
    until zeta * beta, the pace at which drift is learnt, is at least half of what it could be.
    """
    if "auto" not in (zeta, beta):
        return Rates(float(zeta), float(beta))
    loop = Loop(topology, omega, Variant(**variant))
    if zeta == "auto" and beta == 0:
        zeta = loop.auto_zeta()
    elif zeta == "auto":
        highest = loop.auto_zeta(_FRESH_GAIN if loop.variant.is_fresh else None)
        choices = [three_digits(highest * 0.9**k) for k in range(10)]
        paces = [z * min(loop.beta_limit(z, 0.02, modal=True) / 2, _MAX_BETA) for z in choices]
        zeta = next(z for z, pace in zip(choices, paces, strict=True) if pace >= max(paces) / 2)
    if beta == "auto":
        beta = three_digits(min(loop.beta_limit(float(zeta), 2e-3) / 2, _MAX_BETA))
    return Rates(float(zeta), float(beta))
