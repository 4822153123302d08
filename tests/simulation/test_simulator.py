"""The simulator's strategies, problems and results, and its agreement with real agents."""

import csv

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.simulation import (
    ACTC,
    ATC,
    CustomProblem,
    DualSGD,
    ErrorFeedback,
    NonCooperative,
    Regression,
    compare,
    simulate,
)
from tests.harness import launch
from tests.problems import DIRECTED

PROBLEM, TOPOLOGY = Regression.random(5, 12), actc.Topology(DIRECTED)
MUS = np.array([0.01, 0.02, 0.005, 0.01, 0.015])
MIXED = ["qsgd-l2:3", "qsgd:4", "eden:2", "randk:0.5", "none"]
STRATEGIES = {
    "paper": ACTC(0.02, "qsgd-l2:3", 0.4),
    "mixed": ACTC(MUS, MIXED, 0.3),
    "feedback": ErrorFeedback(0.005, "qsgd-l2:2"),
}


def real_paths(rank):
    paths = {}
    for name, strategy in STRATEGIES.items():
        feedback, w = name == "feedback", torch.tensor(PROBLEM.start[rank], requires_grad=True)
        lr = np.broadcast_to(strategy.mu, 5)[rank] * (1 if feedback else strategy.zeta)
        optimizer = actc.ACTCOptimizer(
            torch.optim.SGD([w], lr=float(lr)), TOPOLOGY, strategy.compressor, strategy.zeta,
            error_feedback=feedback, init="local", seed=3,
        )  # fmt: skip
        paths[name] = [w.detach().numpy().copy()]
        for _, sample in zip(range(40), PROBLEM.stream(runs=1, seed=3), strict=False):
            w.grad = torch.tensor(sample.gradient(np.tile(paths[name][-1], (1, 5, 1)))[0, rank])
            optimizer.step()
            paths[name].append(w.detach().numpy().copy())
    return paths


def test_the_simulator_and_real_processes_take_the_same_path():
    real = launch(real_paths, 5)
    results = compare(PROBLEM, STRATEGIES, TOPOLOGY, iterations=40, runs=1, seed=3, keep_path=True)
    for name, result in results.items():
        np.testing.assert_allclose(
            np.stack([paths[name] for paths in real], 1), result.path, atol=1e-7
        )


def test_uncompressed_actc_at_zeta_one_is_atc_and_cooperation_helps():
    strategies = {
        "actc": ACTC(0.004, "none", 1.0),
        "atc": ATC(0.004),
        "alone": NonCooperative(0.004),
    }
    strategies["dual"] = DualSGD(0.004, "qsgd-l2:4")
    results = compare(PROBLEM, strategies, "ring", iterations=800, runs=10)
    np.testing.assert_allclose(results["actc"].msd, results["atc"].msd)
    assert results["atc"].steady_state_db + 5 < results["alone"].steady_state_db < -10
    assert results["dual"].steady_state_db < -10 and not results["alone"].bits.any()


def test_a_users_gradient():
    targets = np.arange(5.0)[:, None] * [1, -1]
    problem = CustomProblem(lambda w, _: w - targets, np.zeros((5, 2)), TOPOLOGY.perron @ targets)
    assert (
        simulate(problem, ACTC(0.005, "qsgd:4"), TOPOLOGY, iterations=2000, runs=2).steady_state_db
        < -30
    )
    with pytest.raises(ValueError, match="must have that of w"):
        simulate(CustomProblem(lambda w, _: w[0], targets), ATC(0.1))


def test_a_constant_step_tracks_a_drift_and_a_decaying_one_does_not():
    strategies = {
        "constant": ACTC(0.005, "qsgd:4"),
        "decaying": ACTC(lambda i: 0.3 / (i + 20), "qsgd:4"),
    }
    results = compare(PROBLEM.drifting(0.01), strategies, iterations=3000, runs=4)
    assert results["constant"].steady_state_db < results["decaying"].steady_state_db - 8


def test_divergence_is_reported_in_every_output(tmp_path):
    strategies = {"fine": ACTC(0.01, "randk:0.1"), "wild": ACTC(0.01, "randk:0.1", zeta=1.0)}
    results = compare(PROBLEM, strategies, iterations=60, runs=2)
    assert not results["fine"].diverged and 0 < results["wild"].diverged_at < 60
    results.to_csv(tmp_path / "msd.csv")
    with (tmp_path / "msd.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 61 and rows[-1]["wild"] == "inf"
    assert "diverged" in results.plot().axes[0].get_legend().get_texts()[1].get_text()
