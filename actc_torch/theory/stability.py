"""The stability limit on zeta, the factor by which an agent scales each compressed message.

Compression noise makes agents disagree, and disagreement is what gets compressed next. With
C = A.T - I, B = I + zeta C - outer(1, pi), and v the variance of each agent's compressor input,
one trip round that loop is the linear map

    v -> zeta^2 diag(C X C.T),   where X = B X B.T + diag(omega v).

Its largest eigenvalue is the loop gain. For small steps, the agents' disagreement is mean-square
stable exactly when the gain is below 1. Overlap, error feedback and drift correction change the
recursion, and so B (see systems.py), but not the method.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..topology import Topology
from .lyapunov import doublings, solve_lyapunov
from .systems import System, Variant, linear_system

_SINGLE_PRECISION_ABOVE = 128  # agents; twice as fast, and good to the three digits that we keep
_FRESH_GAIN = 0.8


def loop_gain(
    topology: Topology, omega: ArrayLike, zeta: float, *, beta: float = 0.0, **variant: Any
) -> float:
    """The loop gain at `zeta`, for one omega or one per agent. A run is stable if it is below 1.

    The gain is infinite if the recursion is unstable even without compression noise.

    Here and below, `variant` is any of overlap=, error_feedback= and feedback_form=.
    """
    return Loop(topology, omega, Variant(**variant)).gain(zeta, beta)


def max_zeta(topology: Topology, omega: ArrayLike, **variant: Any) -> float:
    """The zeta at which the loop gain reaches 1, or 1 if it never does.

    >>> from actc_torch import Topology
    >>> round(max_zeta(Topology.from_family("complete", 4), omega=4.0), 3)
    0.5
    """
    loop = Loop(topology, omega, Variant(**variant))
    return loop.solve(1.0, min(1.0, loop.noiseless_limit), 1e-5)


def auto_zeta(topology: Topology, omega: ArrayLike, **variant: Any) -> float:
    """The largest zeta <= 1 that uses half the room below a gain of 1, to three digits.

    For ACTC that is a gain of 1/2. CHOCO's feedback starts from a gain above 0. Fresh mixing,
    whose point is a zeta near 1, goes up to 0.8. With overlap, zeta also stays a tenth below what
    the delay alone allows: a fine compressor would put it on that edge, where the agents circle
    each other for ever.
    """
    return Loop(topology, omega, Variant(**variant)).auto_zeta()


def three_digits(value: float) -> float:
    """Round `value` down to three significant digits."""
    scale = 10 ** (2 - math.floor(math.log10(value or 1)))
    return math.floor(value * scale + 1e-6) / scale


class Loop:
    """The feedback loop between compression noise and disagreement, on one graph and recursion.

    It computes the loop's gain, and searches for the zeta or beta that gives a wanted gain.
    """

    def __init__(self, topology: Topology, omega: ArrayLike, variant: Variant) -> None:
        if not isinstance(topology, Topology):
            raise TypeError("Expected a Topology; wrap a matrix in Topology(matrix).")
        omegas = np.asarray(omega, dtype=np.float64)
        if omegas.shape not in ((), (topology.size,)) or not np.all(omegas >= 0):
            raise ValueError(f"omega must be one number >= 0, or {topology.size} of them.")
        variant.check()
        self.topology, self.variant = topology, variant
        self.omega = np.broadcast_to(omegas, topology.size)
        self._modal_rate = variant.rate(omegas if variant.is_fresh else self.omega.mean())
        #: The gain as zeta goes to 0.
        self.floor = self._floor(omegas, variant.rate(omegas))
        torus = topology.family == "torus" and topology.is_doubly_stochastic
        self.agents_alike = np.ptp(self.omega) == 0 and (topology.is_circulant or torus)
        self._profile = np.ones(topology.size)

    def _floor(self, omega: np.ndarray, rate: np.ndarray) -> float:
        return float(np.max(omega * rate / (2 - rate))) if self.variant.has_images else 0.0

    def auto_zeta(self, gain: float | None = None) -> float:
        ceiling = min(1.0, 0.9 * self.noiseless_limit) if self.variant.overlap else 1.0
        usual = _FRESH_GAIN if self.variant.is_fresh else (1 + self.floor) / 2
        return three_digits(self.solve(gain or usual, ceiling, 2e-3))

    def beta_limit(self, zeta: float, tolerance: float, modal: bool = False) -> float:
        is_large = self.topology.size > _SINGLE_PRECISION_ABOVE
        gain = self._modal_gain if modal or is_large else self.gain
        if gain(zeta) >= 1:
            return 0.0
        return _bisect(lambda beta: gain(zeta, beta) < 1, 8 / zeta, tolerance)

    def _modes(self, zeta: float, beta: float = 0.0) -> System:
        """The system for each eigenvalue of A, with every agent taken to be the average one."""
        mix = self.topology.eigenvalues[:, None, None] - 1
        drop = (np.arange(len(mix)) == 0)[:, None, None] * 1.0
        return linear_system(self.variant, mix, drop, self._modal_rate, zeta, beta)

    @property
    def noiseless_limit(self) -> float:
        """The zeta, up to 2, above which the agents diverge with no compression noise at all."""

        def stable(zeta: float) -> bool:
            return bool(abs(np.linalg.eigvals(self._modes(zeta)[0])).max() < 1)

        return _bisect(stable, 2.0, 1e-6) if self.variant.overlap else 2.0

    def _modal_gain(self, zeta: float, beta: float = 0.0) -> float:
        """The gain by the graph's eigenvalues: exact if all agents are alike, else an estimate."""
        transition, inputs, outputs = self._modes(zeta, beta)
        if (powers := doublings(transition, 1e-12)) is None:
            return math.inf
        covariance = solve_lyapunov(powers, inputs @ inputs.conj().swapaxes(1, 2))
        variance = outputs @ covariance @ outputs.conj().swapaxes(-1, -2)
        return float(self.omega.mean() * variance.real.mean())

    def gain(self, zeta: float, beta: float = 0.0) -> float:
        if self.agents_alike:
            return self._modal_gain(zeta, beta)
        size = self.topology.size
        mix = self.topology.matrix.T - np.eye(size)
        drop = np.outer(np.ones(size), self.topology.perron)
        # float32 cannot hold 1 - zeta * gap when that product is tiny.
        coarse = size > _SINGLE_PRECISION_ABOVE and zeta * self.topology.spectral_gap > 1e-4
        dtype = np.float32 if coarse else np.float64
        system = linear_system(self.variant, mix, drop, self.variant.rate(self.omega), zeta, beta)
        transition, inputs, outputs = (part.astype(dtype) for part in system)
        if (powers := doublings(transition, 1e-3 if coarse else 1e-9)) is None:
            return math.inf

        def trip(variance: np.ndarray) -> np.ndarray:
            noise = (inputs * (self.omega * variance).astype(dtype)) @ inputs.T
            return ((outputs @ solve_lyapunov(powers, noise)) * outputs).sum(1)

        gain, self._profile = _dominant(trip, self._profile, 2e-3 if coarse else 1e-7)
        return gain

    def solve(self, target: float, ceiling: float, tolerance: float) -> float:
        """The largest zeta <= ceiling whose gain is at most `target`."""
        if not self.omega.any():
            return ceiling
        if self.agents_alike:
            return self._modal_solve(target, ceiling, 1e-6)
        if self.topology.size > _SINGLE_PRECISION_ABOVE:
            tolerance = max(tolerance, 2e-3)
        # An exact gain costs O(N^3). Its ratio to the modal gain changes slowly with zeta, so each
        # exact gain calibrates the cheap estimate, and few are needed. The bracket [low, high]
        # falls back on bisection if the estimate misleads.
        low, high, goal = 0.0, ceiling * (1 + 1e-9), target
        modal_floor = self._floor(self.omega.mean(), self._modal_rate)
        room = (target - self.floor) * (1 - tolerance)
        for attempt in range(60):
            zeta = self._modal_solve(goal, ceiling, tolerance / 4)
            if not low < zeta < high or attempt > 8:
                zeta = ceiling if high > ceiling else (low + high) / 2
            gain = self.gain(zeta)
            low, high = (zeta, high) if gain <= target else (low, zeta)
            if gain <= target and (zeta == ceiling or gain - self.floor > room * (1 - tolerance)):
                break
            if high - low < tolerance * high:
                break
            if self.floor < gain < math.inf:
                ratio = (self._modal_gain(zeta) - modal_floor) / (gain - self.floor)
                goal = modal_floor + ratio * room
        return low

    def _modal_solve(self, target: float, ceiling: float, tolerance: float) -> float:
        return _bisect(lambda zeta: self._modal_gain(zeta) <= target, ceiling, tolerance)


def _bisect(holds: Callable[[float], bool], ceiling: float, tolerance: float) -> float:
    """The largest value up to `ceiling` that satisfies `holds`. Small enough values all must."""
    if holds(ceiling):
        return ceiling
    low, high = 0.0, ceiling
    while high - low > tolerance * high and high > 1e-15:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low or high


def _dominant(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of a positive map, and its vector, by Arnoldi's method.

    ARPACK fills a basis of fixed size before it tests anything. This stops at the first product
    that is enough, which from a warm start is often the first or second.
    """
    basis = [start / np.linalg.norm(start)]
    hessenberg = np.zeros((len(start) + 1, len(start)))
    for step in range(len(start)):
        vector = apply(basis[step]).astype(np.float64)
        for row, known in enumerate(basis):
            hessenberg[row, step] = known @ vector
            vector -= hessenberg[row, step] * known
        hessenberg[step + 1, step] = length = np.linalg.norm(vector)
        values, vectors = np.linalg.eig(hessenberg[: step + 1, : step + 1])
        best = np.argmax(values.real)
        if length * abs(vectors[-1, best]) <= tolerance * abs(values[best]):
            break
        basis.append(vector / length)
    profile = abs(np.column_stack(basis[: step + 1]) @ vectors[:, best])
    return float(values[best].real), profile
