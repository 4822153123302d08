"""The optimization problems that simulated agents solve.

Iterates are float64 arrays of shape [run, agent, coordinate].
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..theory import RegressionStatistics


class Sample(NamedTuple):
    """One iteration's data: the stochastic gradient function, and the true minimiser if known."""

    gradient: Callable[[np.ndarray], np.ndarray]
    minimiser: np.ndarray | None


class Problem(Protocol):
    """The interface of a simulated problem: a starting point, and one `Sample` per iteration."""

    @property
    def start(self) -> np.ndarray:
        """The agents' initial iterates, as [agent, coordinate]."""

    def stream(self, runs: int, seed: int) -> Iterator[Sample]: ...


@dataclass(frozen=True)
class Regression:
    """The paper's linear regression: agent k sees d = u.w + v, and descends on (d - u.w)^2.

    >>> problem = Regression.random(agents=10, dimension=50)
    >>> next(problem.stream(runs=3, seed=0)).gradient(np.zeros((3, 10, 50))).shape
    (3, 10, 50)
    """

    variances: np.ndarray  # of the regressors: [agent, coordinate]
    noise: np.ndarray  # variances: [agent]
    minimiser: np.ndarray
    start: np.ndarray
    #: Agents whose first two features are equal, so that alone they cannot tell them apart.
    singular: tuple[int, ...] = ()
    #: The standard deviation of the minimiser's random walk, per coordinate and iteration.
    drift: float = 0.0
    #: An iteration at which the minimiser is drawn anew.
    jump_at: int | None = None
    #: Added to each agent's gradient: [agent, coordinate]. It gives each an optimum of its own.
    skew: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = np.shape(self.variances)
        shapes = np.shape(self.start), np.shape(self.noise), np.shape(self.minimiser)
        if len(shape) != 2 or 0 in shape or shapes != (shape, shape[:1], shape[1:]):
            raise ValueError(
                "variances and start must be [agents, dimension], noise [agents] and minimiser "
                "[dimension]."
            )
        if min(np.min(self.variances), np.min(self.noise), self.drift) < 0:
            raise ValueError("variances, noise and drift cannot be negative.")
        if self.singular and (shape[1] < 2 or np.ptp(self.variances[:, :2], axis=1).any()):
            raise ValueError("Singular agents need a first two features with equal variances.")

    @classmethod
    def random(cls, agents: int = 10, dimension: int = 50, seed: int = 0) -> "Regression":
        """Draw regressor variances in (1, 4) and noise variances in (0.25, 1), as in the paper."""
        generator = np.random.default_rng(seed)
        return cls(
            variances=generator.uniform(1, 4, (agents, dimension)),
            noise=generator.uniform(0.25, 1, agents),
            minimiser=generator.normal(size=dimension),
            start=generator.normal(size=(agents, dimension)),
        )

    @classmethod
    def unidentifiable(cls, agents: int = 10, dimension: int = 10, seed: int = 0) -> "Regression":
        """Make a problem with equal variances, in which only agent 0 could solve it alone."""
        problem = cls.random(agents, dimension, seed)
        return replace(
            problem,
            variances=np.full_like(problem.variances, problem.variances[0, 0]),
            noise=np.full_like(problem.noise, problem.noise[0]),
            singular=tuple(range(1, agents)),
        )

    @classmethod
    def skewed(cls, agents: int = 10, dimension: int = 50, seed: int = 0) -> "Regression":
        """Make a problem whose agents have different optima. `minimiser` is their mean loss's."""
        skew = 40 * np.random.default_rng([seed, 1]).normal(size=(agents, dimension))
        return replace(cls.random(agents, dimension, seed), skew=skew - skew.mean(0))

    def drifting(self, drift: float = 0.0, jump_at: int | None = None) -> "Regression":
        return replace(self, drift=drift, jump_at=jump_at)

    @property
    def statistics(self) -> RegressionStatistics:
        """The statistics from which `actc_torch.theory` predicts. They omit drift and skew."""
        variances, error = np.array(self.variances, np.float64), self.start - self.minimiser
        if self.singular:  # the sum and the difference of the two features are uncorrelated
            error = np.column_stack([error[:, :2] @ [[1, 1], [1, -1]] / 2**0.5, error[:, 2:]])
            variances[list(self.singular), :2] *= [2, 0]
        return RegressionStatistics(variances, self.noise, error)

    def stream(self, runs: int, seed: int) -> Iterator[Sample]:
        generator, singular = np.random.default_rng(seed), list(self.singular)
        scale, noise_scale = np.sqrt(self.variances), np.sqrt(self.noise)
        minimiser = np.tile(self.minimiser, (runs, 1, 1))
        for iteration in itertools.count(1):
            if iteration == self.jump_at:
                minimiser = generator.normal(size=minimiser.shape)
            if self.drift:
                minimiser = minimiser + generator.normal(0, self.drift, minimiser.shape)
            u = generator.standard_normal((runs, *scale.shape))
            u *= scale
            if singular:
                u[:, singular, 1] = u[:, singular, 0]
            d = (u @ minimiser.swapaxes(1, 2))[..., 0]
            d += noise_scale * generator.standard_normal(d.shape)

            def gradient(w: np.ndarray, u: np.ndarray = u, d: np.ndarray = d) -> np.ndarray:
                values = u * (2 * (np.einsum("rkm,rkm->rk", u, w) - d))[..., None]
                return values if self.skew is None else values + self.skew

            yield Sample(gradient, minimiser)


@dataclass(frozen=True)
class CustomProblem:
    """A problem defined by your own `gradient(w, generator)`, which returns an array like `w`.

    Strategies that are compared get generators in the same state. With no `minimiser`, results
    show the distance from the agents' mean instead.
    """

    gradient: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    start: np.ndarray
    minimiser: np.ndarray | None = None

    def stream(self, runs: int, seed: int) -> Iterator[Sample]:
        for iteration in itertools.count(1):

            def gradient(w: np.ndarray, key: tuple[int, int] = (seed, iteration)) -> np.ndarray:
                result = np.asarray(self.gradient(w.copy(), np.random.default_rng(key)))
                if result.shape != w.shape:
                    raise ValueError(
                        f"The gradient has shape {result.shape}, but must have that of w, "
                        f"[run, agent, coordinate] = {w.shape}."
                    )
                return result

            yield Sample(gradient, self.minimiser)
