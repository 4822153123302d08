"""Choosing the graph's weights, or each agent's bit rate, to minimise the predicted error.

Both searches call `steady_state` many times, so they suit tens of agents.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..topology import Topology
from .prediction import RegressionStatistics, steady_state

_BIT_RANGES = {"qsgd-l2": range(2, 17), "qsgd": range(2, 9)}
_UNSTABLE = 1e3  # stands in for log(infinity), which a line search cannot use


class PerronPlan(NamedTuple):
    """The result of `optimal_perron`: a reweighted graph, its step size and its predicted error."""

    topology: Topology  # with Hastings weights; `.perron` is the best vector
    mu: float  # the step size that gives the requested rate
    error: float


def optimal_perron(
    topology: Topology, statistics: RegressionStatistics, rate: float, zeta: float, compressor: str
) -> PerronPlan:
    """Reweigh an undirected graph for the least error among runs that converge at `rate`."""
    from scipy.optimize import LinearConstraint, minimize

    if not 0 < rate < 1:
        raise ValueError(f"rate is (1 - mu zeta nu)^2 and lies between 0 and 1, not {rate}.")

    def plan(logits: np.ndarray) -> PerronPlan:
        target = np.exp(logits) / np.exp(logits).sum()
        weighted = Topology.from_adjacency(topology.matrix, perron=target)
        mu = (1 - rate**0.5) / (zeta * 2 * (target @ statistics.variances).min())
        return PerronPlan(
            weighted, mu, steady_state(weighted, statistics, mu, zeta, compressor).mean()
        )

    def cost(logits: np.ndarray) -> float:
        return min(float(np.log(plan(logits).error)), _UNSTABLE)

    def small_step_cost(perron: np.ndarray) -> float:
        """The error as mu goes to 0, where the graph and the compressor drop out."""
        curvature = perron @ statistics.variances
        noise = (perron**2 * (statistics.noise + 1e-12)) @ statistics.variances
        return float(np.log((noise / curvature).sum() / curvature.min()))

    # The full prediction is flat where one agent has nearly all the weight, and a search that
    # starts far off can stall there. So solve the simple problem first, then refine its answer.
    size = topology.size
    simplex = {
        "bounds": [(0.01 / size, 1)] * size,
        "constraints": LinearConstraint(np.ones(size), 1, 1),
    }
    guess = minimize(small_step_cost, np.full(size, 1 / size), method="SLSQP", **simplex).x
    start = min((np.log(guess), np.zeros(size)), key=cost)
    if cost(start) == _UNSTABLE:
        raise ValueError(
            "This rate is unstable at this zeta. Lower zeta, or ask for a slower rate."
        )
    options = {"eps": 1e-4, "ftol": 1e-5, "maxiter": 60}
    bounds = [(logit - 1, logit + 1) for logit in start]
    return plan(minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options).x)


def split_bits(
    topology: Topology,
    statistics: RegressionStatistics,
    mu: ArrayLike,
    zeta: float,
    total: int,
    quantizer: str = "qsgd-l2",
) -> list[str]:
    """Return a compressor spec per agent, whose bits per entry (sign included) sum to `total`.

    The search starts from an equal split, and moves one bit at a time while that lowers the error.
    """
    agents = topology.size
    if quantizer not in _BIT_RANGES:
        raise ValueError(f"Bits can be split for {' or '.join(_BIT_RANGES)}, not {quantizer!r}.")
    allowed = _BIT_RANGES[quantizer]
    if not allowed[0] * agents <= total <= allowed[-1] * agents:
        raise ValueError(
            f"{agents} agents with {quantizer} take {allowed[0] * agents} to "
            f"{allowed[-1] * agents} bits in all, not {total}."
        )

    def specs(bits: np.ndarray) -> list[str]:
        return [f"{quantizer}:{each}" for each in bits]

    def error(bits: np.ndarray) -> float:
        if bits.min() < allowed[0] or bits.max() > allowed[-1]:
            return np.inf
        return float(steady_state(topology, statistics, mu, zeta, specs(bits)).mean())

    bits, one = np.full(agents, total // agents), np.eye(agents, dtype=int)
    bits[np.argsort(-topology.perron)[: total % agents]] += 1
    if (best := error(bits)) == np.inf:
        raise ValueError("An equal split is unstable at this zeta. Lower zeta or mu, or add bits.")
    while True:
        # The agents' noises are nearly additive. So the best move gives a bit to an agent that
        # gains most from it, and takes the bit from one that loses least.
        gainers = np.argsort([error(bits + row) for row in one])[:2]
        losers = np.argsort([error(bits - row) for row in one])[:2]
        moves = [bits + one[g] - one[k] for g, k in itertools.product(gainers, losers) if g != k]
        errors = [error(move) for move in moves]
        if min(errors, default=np.inf) >= best:
            return specs(bits)
        bits, best = moves[int(np.argmin(errors))], min(errors)
