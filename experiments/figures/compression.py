"""Figures 1 to 4: the role of the bit rate and of zeta."""

import numpy as np

from actc_torch import theory
from actc_torch.simulation import ACTC, ATC, Regression, decibels
from actc_torch.topology.drawing import draw

from .setting import (
    GRAPH,
    MU,
    PROBLEM,
    RATE,
    ZETA,
    Finding,
    db,
    draw_with_predictions,
    finish,
    new_figure,
    overlay,
    predicted,
    rate_spec,
)

HEADER = ["strategy", "simulated, dB", "predicted, dB"]


def bit_rates(effort):
    strategies = {f"ACTC, r = {r}": ACTC(MU, rate_spec(r), ZETA) for r in (1, 2, 3, 4)}
    strategies["ATC"] = ATC(RATE)
    results = effort.compare(PROBLEM, strategies, GRAPH, 3000)
    figure, (curves, graph) = new_figure(2, width_ratios=[3, 2])
    rows = draw_with_predictions(curves, results, strategies, PROBLEM, GRAPH)
    rate = theory.convergence_rate(GRAPH, PROBLEM.statistics, MU, ZETA)
    steps = np.arange(effort.iterations(1250))
    slope = decibels(results["ATC"].network_msd[0] * rate**steps)
    curves.plot(slope, ":", color="0.3", label=r"rate $(1-\mu\zeta\nu)^2$")
    finish(curves)
    draw(GRAPH, graph)
    return Finding(figure, HEADER, rows)


def excess_error(effort):
    problem, rates = Regression.random(10, 10), np.arange(1, 7)
    strategies = {str(r): ACTC(MU, rate_spec(r), ZETA) for r in rates}
    strategies |= {"uncompressed ACTC": ACTC(MU, "none", ZETA), "ATC": ATC(RATE)}
    results = effort.compare(problem, strategies, GRAPH, 12_000)
    simulated = {name: result.steady_state(0.75).mean() for name, result in results.items()}
    expected = {
        name: theory.steady_state(
            GRAPH, problem.statistics, each.mu, getattr(each, "zeta", 1), each.compressor
        ).mean()
        for name, each in strategies.items()
    }
    figure, axes = new_figure()
    columns = []
    for baseline in ("uncompressed ACTC", "ATC"):
        for values, style in ((simulated, "o"), (expected, "k--")):
            columns.append([values[str(r)] - values[baseline] for r in rates])
            label = f"over {baseline}" if style == "o" else "predicted" * (baseline == "ATC")
            axes.plot(rates, decibels(columns[-1]), style, label=label, linewidth=0.8)
    law = columns[0][1] * 9 / (2.0**rates - 1) ** 2
    axes.plot(rates, decibels(law), ":", color="tab:red", label="$(2^r - 1)^{-2}$")
    finish(axes)
    axes.set(xlabel="bit rate r", ylabel="excess mean-square deviation, dB")
    header = ["r", "over uncompressed ACTC, dB", "predicted", "over ATC, dB", "predicted", "law"]
    rows = [[r, *map(db, values)] for r, *values in zip(rates, *columns, law, strict=True)]
    return Finding(figure, header, rows)


def single_agents(effort):
    strategy = ACTC(MU, rate_spec(2), ZETA)
    msd = (result := effort.compare(PROBLEM, {"": strategy}, GRAPH, 3000)[""]).msd
    curves = predicted(PROBLEM, strategy, GRAPH, len(msd) - 1)
    figure, axes = new_figure()
    inset = axes.inset_axes((0.45, 0.45, 0.5, 0.5))
    for where, stop in ((axes, None), (inset, 80)):
        where.plot(decibels(msd[:stop]), linewidth=1.5)
        overlay(where, curves[:stop])
    axes.plot([], "k--", linewidth=0.8, label="predicted; one colour per agent")
    finish(axes)
    axes.legend(loc="lower left", fontsize="small")
    steady, expected = result.steady_state(), curves[-len(curves) // 4 :].mean(0)
    rows = [
        [name, db(pick(steady)), db(pick(expected))]
        for name, pick in (("best", min), ("worst", max))
    ]
    return Finding(figure, ["agent", *HEADER[1:]], rows)


def equal_products(effort):
    strategies = {
        f"mu = {RATE / zeta:g}, zeta = {zeta}": ACTC(RATE / zeta, rate_spec(2), zeta)
        for zeta in (0.1, 0.25, 0.5, 0.8)
    }
    results = effort.compare(PROBLEM, strategies, GRAPH, 3000)
    figure, axes = new_figure()
    rows = draw_with_predictions(axes, results, strategies, PROBLEM, GRAPH)
    axes.legend(loc="lower left", fontsize="x-small")
    inset = axes.inset_axes((0.45, 0.45, 0.5, 0.5))
    for result in results.values():
        inset.plot(decibels(result.network_msd[:150]))
    return Finding(figure, HEADER, rows)
