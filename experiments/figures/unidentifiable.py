"""Figures 5 to 7: one farsighted agent among singular ones."""

from dataclasses import replace

import numpy as np

from actc_torch import theory
from actc_torch.simulation import ACTC, NonCooperative, Regression, decibels

from .setting import (
    GRAPH,
    Finding,
    db,
    finish,
    geometric_graph,
    new_figure,
    overlay,
    predicted,
    rate_spec,
)

PROBLEM = Regression.unidentifiable(10, 10)
MU, ZETA, SPEC, ITERATIONS = 5e-3, 0.8, rate_spec(3), 5000
PAPERS_HASTINGS_MU = 16e-3
# The farsighted agent alone has ten times the network's curvature in the hard direction.
ALONE = NonCooperative(MU * ZETA / 10)
HEADER = ["setting", "1 - rate", "simulated, dB", "predicted, dB", "worst agent, dB"]


def _draw_alone(axes, effort):
    result = effort.compare(PROBLEM, {"": ALONE}, GRAPH, ITERATIONS)[""]
    axes.plot(decibels(result.msd[:, 0]), color="tab:green", label="farsighted agent alone")
    axes.plot(decibels(result.msd[:, 1:].mean(1)), color="tab:red", label="singular agents alone")
    decay = 1 - (1 - 2 * ALONE.mu * PROBLEM.variances[0, 0]) ** 2
    return [
        ["farsighted agent alone", f"{decay:.4f}", db(result.steady_state()[0]), "", ""],
        ["singular agents alone", "0", db(result.steady_state()[1:]), "", ""],
    ]


def _draw_network(axes, effort, name, topology, mu, colour):
    strategy = ACTC(mu, SPEC, ZETA)
    result = effort.compare(PROBLEM, {"": strategy}, topology, ITERATIONS)[""]
    curve = predicted(PROBLEM, strategy, topology, len(result.msd) - 1).mean(1)
    axes.plot(decibels(result.network_msd), color=colour, label=name)
    overlay(axes, curve, "predicted" if colour == "tab:blue" else None)
    decay = 1 - theory.convergence_rate(topology, PROBLEM.statistics, mu, ZETA)
    steady = result.steady_state()
    return [name, f"{decay:.4f}", db(steady), db(curve[-len(curve) // 4 :]), db(steady.max())]


def metropolis(effort):
    figure, axes = new_figure()
    rows = _draw_alone(axes, effort)
    rows.append(_draw_network(axes, effort, "ACTC, Metropolis", GRAPH, MU, "tab:blue"))
    finish(axes)
    return Finding(figure, HEADER, rows)


def hastings(effort):
    rate = theory.convergence_rate(GRAPH, PROBLEM.statistics, MU, ZETA)
    # As in the paper, the Perron vector is the best one for uncompressed ATC.
    best = theory.optimal_perron(GRAPH, PROBLEM.statistics, rate, 1.0, "none")
    figure, axes = new_figure()
    rows = _draw_alone(axes, effort)[:1]
    for mu, colour in ((best.mu / ZETA, "tab:blue"), (PAPERS_HASTINGS_MU, "tab:purple")):
        name = f"ACTC, Hastings (pi_1 = {best.topology.perron[0]:.2f}), mu = {mu:.2g}"
        rows.append(_draw_network(axes, effort, name, best.topology, mu, colour))
    finish(axes)
    return Finding(figure, HEADER, rows)


def paths(effort):
    graph, problem = geometric_graph(20, 0.4), Regression.unidentifiable(20, 2)
    problem = replace(problem, minimiser=np.array([3.0, 3.0]), start=0.4 * problem.start + [1, -2])
    blind = replace(problem, singular=tuple(range(20)))
    figure, axes = new_figure()
    axes.plot(*problem.start.T, "o", color="tab:blue", mfc="none", label="start")
    rows = []
    cases = (
        ("all agents singular", blind, "s", "tab:red"),
        ("one farsighted", problem, "o", "tab:green"),
    )
    for name, each, marker, colour in cases:
        strategies = {"": ACTC(MU, SPEC, ZETA)}
        path = effort.compare(each, strategies, graph, 8000, runs=1, keep_path=True)[""].path
        axes.plot(path[..., 0], path[..., 1], color=colour, linewidth=0.5, alpha=0.4)
        axes.plot(*path[-1].T, marker, color=colour, mfc="none", markersize=10, label=name)
        rows.append([name, "({:.2f}, {:.2f})".format(*path[-1].mean(0))])
    axes.plot(*problem.minimiser, "k*", label="minimiser (3, 3)")
    finish(axes)
    axes.set(xlabel="$w_1$", ylabel="$w_2$")
    return Finding(figure, ["network", "mean of the last iterates"], rows)
