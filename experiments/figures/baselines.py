"""Figure 8: ACTC against CHOCO-SGD and DUAL-SGD, each tuned on a grid at the same rate."""

import itertools

import numpy as np

from actc_torch import make_compressor
from actc_torch.simulation import ACTC, ATC, ChocoSGD, DualSGD, ErrorFeedback, decibels

from .setting import (
    GRAPH,
    PROBLEM,
    RATE,
    Finding,
    db,
    finish,
    new_figure,
    overlay,
    predicted,
    rate_spec,
)

SHADED = 5  # the best settings of each strategy, whose range is shown


def grids(spec):
    compressor = make_compressor(spec)
    bound, typical = (1 / (1 + omega(50)) for omega in (compressor.omega, compressor.typical_omega))
    alphas = bound, typical, min(1.0, 1.25 * typical)
    gammas, thetas = (
        (0.03, 0.06, 0.1, 0.15, 0.22, 0.33, 0.5, 0.7, 1),
        (0.01, 0.03, 0.1, 0.3, 1, 3, 10),
    )
    return {
        "ACTC": {f"zeta {z}": ACTC(RATE / z, spec, z) for z in (0.01, 0.02, 0.05, 0.1, 0.25, 0.5)},
        "CHOCO-SGD": {
            f"gamma {gamma}, alpha {alpha:.2f}": ChocoSGD(RATE, spec, gamma, alpha)
            for gamma, alpha in itertools.product(gammas, alphas)
        },
        "DUAL-SGD": {
            f"theta {theta}, alpha {alpha:.2f}": DualSGD(RATE, spec, theta, alpha)
            for theta, alpha in itertools.product(thetas, alphas)
        },
    }


def comparison(effort):
    figure, panels = new_figure(2, sharey=True)
    rows = []
    for rate, axes in zip((1, 2), panels, strict=True):
        best, settings = {}, {}
        for index, (name, grid) in enumerate(grids(rate_spec(rate)).items()):
            # Tuned on other data than the curves that are reported.
            trials = effort.compare(PROBLEM, grid, GRAPH, 3000, runs=8, seed=1)
            ranked = sorted(grid, key=lambda key, trials=trials: trials[key].steady_state_db)
            best[name], settings[name] = grid[ranked[0]], ranked[0]
            curves = decibels([trials[key].network_msd for key in ranked[:SHADED]])
            curves = curves[np.isfinite(curves).all(1)]
            band = np.arange(curves.shape[1]), curves.min(0), curves.max(0)
            axes.fill_between(*band, color=f"C{index}", alpha=0.2, linewidth=0)
        best |= {"error_feedback=True": ErrorFeedback(RATE, rate_spec(rate)), "ATC": ATC(RATE)}
        results = effort.compare(PROBLEM, best, GRAPH, 3000)
        results.plot(axes)
        curve = predicted(PROBLEM, best["ACTC"], GRAPH, effort.iterations(3000))
        overlay(axes, curve.mean(1), "ACTC, predicted")
        finish(axes)
        axes.set_title(f"r = {rate}")
        for name, result in results.items():
            rows.append(
                [rate, name, settings.get(name, "nothing tuned"), db(result.steady_state())]
            )
    return Finding(figure, ["r", "strategy", "best setting", "simulated, dB"], rows)
