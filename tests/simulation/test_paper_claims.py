"""The paper's claims hold in the simulator."""

import numpy as np
import pytest

from actc_torch import theory
from actc_torch.simulation import (
    ACTC,
    ATC,
    ErrorFeedback,
    NonCooperative,
    Regression,
    compare,
    decibels,
    simulate,
)
from experiments.figures import baselines
from experiments.figures.setting import GRAPH, PROBLEM, RATE, rate_spec

SMALL = Regression.random(10, 10)


def test_the_excess_error_falls_as_the_inverse_square_of_the_levels():
    strategies = {r: ACTC(4e-3, rate_spec(r), 0.25) for r in (2, 3, 4, 5)}
    strategies[None] = ACTC(4e-3, "none", 0.25)
    results = compare(SMALL, strategies, GRAPH, iterations=2200, runs=60)
    # Compression is unbiased, so the excess is the squared distance from the uncompressed run.
    excess = {r: np.square(results[r].final - results[None].final).mean() for r in (2, 3, 4, 5)}
    assert np.ptp([decibels(value * (2**r - 1) ** 2) for r, value in excess.items()]) < 1


def test_equal_mu_zeta_gives_equal_curves():
    strategies = {zeta: ACTC(1e-3 / zeta, rate_spec(3), zeta) for zeta in (0.25, 0.5, 0.8)}
    results = compare(SMALL, strategies, GRAPH, iterations=1800, runs=30)
    curves = decibels([result.network_msd[200:] for result in results.values()])
    assert np.ptp(curves, axis=0).max() < 0.6


def test_the_error_is_proportional_to_mu():
    strategies = {mu: ACTC(mu, rate_spec(2), 0.5) for mu in (2e-3, 4e-3)}
    results = compare(SMALL, strategies, GRAPH, iterations=2400, runs=30)
    ratio = results[4e-3].steady_state(0.4).mean() / results[2e-3].steady_state(0.4).mean()
    assert ratio == pytest.approx(2, rel=0.12)


def test_455_kbit_against_4_mbit():
    strategies = {"actc": ACTC(4e-3, rate_spec(2), 0.25), "atc": ATC(1e-3)}
    results = compare(PROBLEM, strategies, GRAPH, iterations=2500, runs=1)
    assert (set(results["actc"].bits), set(results["atc"].bits)) == ({455_000}, {4_000_000})


def test_one_farsighted_agent_teaches_nine_and_hastings_weights_beat_it():
    problem, spec, effort = (
        Regression.unidentifiable(10, 10),
        rate_spec(3),
        {"iterations": 4000, "runs": 24},
    )
    strategies = {"alone": NonCooperative(4e-4), "together": ACTC(5e-3, spec, 0.8)}
    results = compare(problem, strategies, GRAPH, **effort)
    alone = decibels(results["alone"].steady_state())
    assert alone[0] < -25 and np.median(alone[1:]) > -5
    assert decibels(results["together"].steady_state()).max() < -23

    rate = theory.convergence_rate(GRAPH, problem.statistics, 5e-3, 0.8)
    assert rate == pytest.approx((1 - 2 * 4e-4 * problem.variances[0, 0]) ** 2)
    plan = theory.optimal_perron(GRAPH, problem.statistics, rate, 0.8, spec)
    assert theory.convergence_rate(
        plan.topology, problem.statistics, plan.mu, 0.8
    ) == pytest.approx(rate)
    tuned = simulate(problem, ACTC(plan.mu, spec, 0.8), plan.topology, **effort)
    assert decibels(tuned.steady_state()).max() < alone[0] - 1


@pytest.mark.parametrize(("rate", "gamma"), [(1, 0.15), (2, 0.5)])
def test_untuned_error_feedback_matches_tuned_choco_sgd(rate, gamma):
    """Each gamma is the best in the whole grid of `experiments.figures.baselines`."""
    grid = baselines.grids(rate_spec(rate))["CHOCO-SGD"]
    strategies = {name: each for name, each in grid.items() if name.startswith(f"gamma {gamma},")}
    strategies["ours"] = ErrorFeedback(RATE, rate_spec(rate))
    results = compare(PROBLEM, strategies, GRAPH, iterations=2200, runs=3)
    ours, *choco = (results[name].steady_state_db for name in reversed(strategies))
    assert ours < min(choco) + 0.5
