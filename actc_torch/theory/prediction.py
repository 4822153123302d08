"""The error of ACTC on the paper's regression problem, predicted without simulating.

For coordinate m, let S_m be the N x N second moment of the agents' errors in q, and u[k, m] the
variance of agent k's regressors:

    C_m = (I - 2 diag(mu u[:, m])) A.T - I               B_m = I + zeta C_m
    W[m, k] = (A.T S_m A)[k, k]                          MSD_k = sum_m W[m, k]
    g[m, k] = 4 mu_k^2 u[k, m] (noise_k + sum_j u[k, j] W[j, k] + u[k, m] W[m, k])
    d[m, k] = (C_m S_m C_m.T)[k, k] + g[m, k]
    S_m <- B_m S_m B_m.T + zeta^2 diag(g[m, :] + omega f[m, :] mean_j d[j, :])

g is the gradient noise and d the variance of the compressor's input. The one approximation is that
this input is Gaussian: omega is the compressor's error on such input, and f its `error_profile`.
Taking f = 1 overestimates the error at 1 bit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..compression import Compressor, CompressorSpec, per_agent
from ..topology import Topology
from .lyapunov import doublings, solve_lyapunov

_gaussian_omegas: dict[tuple[str, int], float] = {}


@dataclass(frozen=True)
class RegressionStatistics:
    """The second-order statistics of a regression problem, from which its error is predicted.

    They are given in a basis in which every agent's covariance is diagonal.
    """

    variances: np.ndarray  # [agent, coordinate]
    noise: np.ndarray  # [agent]
    initial_error: np.ndarray  # [agent, coordinate]


def gaussian_omega(compressor: Compressor, dimension: int) -> float:
    """The compressor's relative error on Gaussian vectors, measured on a fixed sample."""
    key = compressor.spec, dimension
    if key not in _gaussian_omegas:
        rows = np.random.default_rng(0).normal(size=(1 + 200_000 // max(dimension, 50), dimension))
        errors = compressor.roundtrip_rows(rows, np.arange(len(rows))) - rows
        _gaussian_omegas[key] = float(np.square(errors).sum() / np.square(rows).sum())
    return _gaussian_omegas[key]


def convergence_rate(
    topology: Topology, statistics: RegressionStatistics, mu: ArrayLike, zeta: float
) -> float:
    """The factor (1 - mu zeta nu)^2 by which an iteration shrinks the error's slowest mode."""
    curvature = 2 * (topology.perron * np.asarray(mu)) @ statistics.variances
    return float((1 - zeta * curvature.min()) ** 2)


def learning_curve(
    topology: Topology,
    statistics: RegressionStatistics,
    mu: ArrayLike,
    zeta: float,
    compressor: CompressorSpec,
    iterations: int,
) -> np.ndarray:
    """The mean-square deviation as [iteration, agent], from iteration 0."""
    model = _Moments(topology, statistics, mu, zeta, compressor)
    moments = np.einsum("km,lm->mkl", statistics.initial_error, statistics.initial_error)
    curve, agents = np.full((iterations + 1, topology.size), np.inf), np.arange(topology.size)
    for iteration in range(iterations + 1):
        curve[iteration] = model.deviation(moments).sum(0)
        if curve[iteration].max() > 1e100:
            break
        if iteration % 16 == 0:
            model.adapt_profile(moments)
        added = model.injected(moments, 1.0)
        moments = model.transition @ moments @ model.transition.swapaxes(1, 2)
        moments[:, agents, agents] += added
    return curve


def steady_state(
    topology: Topology,
    statistics: RegressionStatistics,
    mu: ArrayLike,
    zeta: float,
    compressor: CompressorSpec,
) -> np.ndarray:
    """Each agent's mean-square deviation in the long run. Infinite if the run is unstable."""
    from scipy.sparse.linalg import LinearOperator, gmres

    model = _Moments(topology, statistics, mu, zeta, compressor)
    unstable, shape = np.full(topology.size, np.inf), statistics.variances.T.shape
    if (powers := doublings(model.transition, 1e-12)) is None:
        return unstable

    def settled(added: np.ndarray) -> np.ndarray:
        return solve_lyapunov(powers, added.reshape(*shape, 1) * np.eye(topology.size))

    def balance(added: np.ndarray) -> np.ndarray:
        return added - model.injected(settled(added), 0.0).ravel()

    # With the error profile held fixed, the balance is linear. The profile itself barely moves.
    moments = np.zeros_like(model.transition)
    for _ in range(2):
        model.adapt_profile(moments)
        source = model.injected(np.zeros_like(moments), 1.0).ravel()
        operator = LinearOperator((source.size, source.size), balance, dtype=np.float64)
        added, failed = gmres(operator, source, rtol=1e-10, restart=60, maxiter=10)
        # The loop is a positive map, so the solution is positive exactly when its gain is below 1.
        if failed or added.min() < -1e-6 * abs(added).max():
            return unstable
        moments = settled(added)
    return model.deviation(moments).sum(0)


class _Moments:
    """The recursion for the second moments S of the agents' errors, as given atop this module."""

    def __init__(
        self,
        topology: Topology,
        statistics: RegressionStatistics,
        mu: ArrayLike,
        zeta: float,
        compressor: CompressorSpec,
    ) -> None:
        agents, dimension = statistics.variances.shape
        if agents != topology.size:
            raise ValueError(f"The problem has {agents} agents but the topology {topology.size}.")
        self._mix, self._zeta = topology.matrix.T, zeta
        self._mu = np.broadcast_to(np.asarray(mu, dtype=np.float64), agents)
        self._u, self._noise = statistics.variances.T, statistics.noise
        self._compressors = per_agent(compressor, agents)
        self._omega = np.array([gaussian_omega(c, dimension) for c in self._compressors])
        self._profile = np.ones_like(self._u)
        self._change = (1 - 2 * self._mu * self._u)[:, :, None] * self._mix - np.eye(agents)
        self.transition = np.eye(agents) + zeta * self._change

    def deviation(self, moments: np.ndarray) -> np.ndarray:
        """W[m, k]: the mean-square deviation of agent k in coordinate m."""
        return ((self._mix @ moments) * self._mix).sum(-1)

    def _variances(self, moments: np.ndarray, noise_share: float) -> tuple[np.ndarray, np.ndarray]:
        """g and d: the variances of the gradient noise and of the compressor's input."""
        weighted = self._u * self.deviation(moments)
        power = noise_share * self._noise + weighted.sum(0) + weighted
        gradient = 4 * self._mu**2 * self._u * power
        return gradient, ((self._change @ moments) * self._change).sum(-1) + gradient

    def adapt_profile(self, moments: np.ndarray) -> None:
        sent = self._variances(moments, 1.0)[1].clip(min=1e-300)
        pairs = zip(self._compressors, (sent / sent.mean(0)).T, strict=True)
        self._profile = np.column_stack([c.error_profile(shares) for c, shares in pairs])

    def injected(self, moments: np.ndarray, noise_share: float) -> np.ndarray:
        """What an iteration adds to the diagonals of S."""
        gradient, sent = self._variances(moments, noise_share)
        return self._zeta**2 * (gradient + self._omega * self._profile * sent.mean(0))
