"""What the figures share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from actc_torch import Topology, theory
from actc_torch.simulation import Regression, compare, decibels

MU, ZETA = 4e-3, 0.25
RATE = MU * ZETA  # the step size of the other strategies, for the same speed


class Finding(NamedTuple):
    figure: Figure
    header: list[str]
    rows: list[list[str]]


@dataclass
class Effort:
    """The paper's 100 runs, or just enough to see that the code works."""

    quick: bool = False

    def iterations(self, full: int) -> int:
        return 40 if self.quick else full

    def compare(self, problem, strategies, topology, iterations, runs=100, **options):
        iterations, runs = self.iterations(iterations), 2 if self.quick else runs
        return compare(problem, strategies, topology, iterations=iterations, runs=runs, **options)


def geometric_graph(agents: int = 10, radius: float = 0.5) -> Topology:
    """Seeded points in the unit square, linked when close. Agent 0 has the most neighbours."""
    generator = np.random.RandomState(0)
    while True:
        points = generator.random_sample((agents, 2))
        close = np.linalg.norm(points[:, None] - points, axis=-1) < radius
        if np.linalg.matrix_power(close, agents).all():
            order = np.argsort(-close.sum(0), kind="stable")
            return Topology.from_adjacency(close[np.ix_(order, order)], rule="metropolis")


GRAPH = geometric_graph()
PROBLEM = Regression.random(10, 50)


def rate_spec(rate: int) -> str:
    """The paper counts r bits per entry besides the sign."""
    return f"qsgd-l2:{rate + 1}"


def new_figure(panels: int = 1, **options):
    figure = Figure(figsize=(7, 4.2) if panels == 1 else (11, 4.2), layout="constrained")
    return figure, figure.subplots(1, panels, **options)


def finish(axes) -> None:
    axes.set(xlabel="iteration", ylabel="mean-square deviation, dB")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def predicted(problem, strategy, topology, iterations):
    """[iteration, agent]. ATC is ACTC with zeta = 1 and no compression."""
    setting = strategy.mu, getattr(strategy, "zeta", 1.0), strategy.compressor
    return theory.learning_curve(topology, problem.statistics, *setting, iterations)


def overlay(axes, curve, label=None) -> None:
    axes.plot(decibels(curve), "k--", linewidth=0.8, label=label)


def draw_with_predictions(axes, results, strategies, problem, topology) -> list[list[str]]:
    """Returns rows of name, simulated dB and predicted dB, both over the last quarter."""
    results.plot(axes)
    rows = []
    for name, strategy in strategies.items():
        curve = predicted(problem, strategy, topology, len(results[name].msd) - 1).mean(1)
        overlay(axes, curve, None if rows else "predicted")
        rows.append([name, db(results[name].steady_state()), db(curve[-len(curve) // 4 :])])
    finish(axes)
    return rows


def db(values) -> str:
    return f"{decibels(np.mean(values)):.2f}"
