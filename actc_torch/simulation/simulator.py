"""The simulation loop, which runs one or several strategies on the same stream of data."""

from collections.abc import Iterable, Mapping

import numpy as np

from .._utils.extras import require
from ..topology import Topology, TopologySpec, make_topology
from .network import Diverged, Network
from .problems import Problem, Sample
from .results import Result, Results
from .strategies import Strategy

_DIVERGED = 1e4  # times the error that the run began with


def simulate(
    problem: Problem,
    strategy: Strategy,
    topology: TopologySpec = "auto",
    *,
    iterations: int = 3000,
    runs: int = 100,
    seed: int = 0,
    keep_path: bool = False,
    progress: bool = False,
) -> Result:
    """Run one strategy.

    >>> from actc_torch.simulation import ACTC, Regression
    >>> strategy = ACTC(mu=0.01, compressor="qsgd-l2:3", zeta=0.5)
    >>> result = simulate(Regression.random(4, 5), strategy, "ring", iterations=600, runs=10)
    >>> result.steady_state_db < -15
    True
    """
    return compare(
        problem, {"": strategy}, topology, iterations=iterations, runs=runs, seed=seed,
        keep_path=keep_path, progress=progress,
    )[""]  # fmt: skip


def compare(
    problem: Problem,
    strategies: Mapping[str, Strategy],
    topology: TopologySpec = "auto",
    *,
    iterations: int = 3000,
    runs: int = 100,
    seed: int = 0,
    keep_path: bool = False,
    progress: bool = False,
) -> Results:
    """Run several strategies on the same data, so that their differences are not sampling noise."""
    start = np.asarray(problem.start, dtype=np.float64)
    if start.ndim != 2 or not start.size:
        raise ValueError(f"The start must have the shape [agents, dimension], not {start.shape}.")
    if iterations < 1 or runs < 1:
        raise ValueError(f"iterations and runs must be at least 1, not {iterations} and {runs}.")
    graph, starts = make_topology(topology, len(start), seed), np.tile(start, (runs, 1, 1))
    simulations = {
        name: _Simulation(strategy, graph, starts, seed, iterations, keep_path)
        for name, strategy in strategies.items()
    }
    counter: Iterable[int] = range(1, iterations + 1)
    if progress:
        counter = require("tqdm", "plot").tqdm(counter, unit="iteration", disable=None)
    with np.errstate(over="ignore", invalid="ignore"):  # divergence is reported in the result
        for iteration, sample in zip(counter, problem.stream(runs, seed), strict=False):
            running = [each for each in simulations.values() if not each.result.diverged]
            if not running:
                break
            for simulation in running:
                simulation.advance(iteration, sample)
    return Results({name: simulation.result for name, simulation in simulations.items()})


class _Simulation:
    """One strategy's simulation in progress, which records its error after each iteration."""

    def __init__(
        self,
        strategy: Strategy,
        topology: Topology,
        starts: np.ndarray,
        seed: int,
        iterations: int,
        keep_path: bool,
    ) -> None:
        self._net = net = Network(topology, starts, strategy.mu, strategy.compressor, seed)
        if not strategy.compresses and any(c.spec != "none" for c in net.compressors):
            raise ValueError(f"{type(strategy).__name__} takes no compressor. Use ACTC.")
        self._bits = np.array([c.nbits(net.dimension) for c in net.compressors])
        self._bits *= strategy.communicates
        self._iterates = strategy.run(net)
        self.result = Result(
            msd=np.full((iterations + 1, topology.size), np.inf),
            final=next(self._iterates),
            bits=np.zeros_like(self._bits),
            path=np.full((iterations + 1, *starts.shape[1:]), np.nan) if keep_path else None,
        )

    def advance(self, iteration: int, sample: Sample) -> None:
        result = self.result
        if iteration == 1:
            self._record(0, sample)
        self._net.iteration, self._net.gradient = iteration, sample.gradient
        try:
            result.final = next(self._iterates)
            self._record(iteration, sample)
            if not result.msd[iteration].max() < _DIVERGED * max(result.msd[:2].max(), 1.0):
                raise Diverged
        except Diverged:
            result.msd[iteration], result.diverged_at = np.inf, iteration
        result.bits += self._bits

    def _record(self, iteration: int, sample: Sample) -> None:
        w = self.result.final
        error = w - (w.mean(1, keepdims=True) if sample.minimiser is None else sample.minimiser)
        self.result.msd[iteration] = np.einsum("rkm,rkm->k", error, error) / len(w)
        if self.result.path is not None:
            self.result.path[iteration] = w[0]
