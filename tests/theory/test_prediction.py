"""The predicted error and rate, against the simulator."""

import numpy as np
import pytest

from actc_torch import Topology, theory
from actc_torch.simulation import ACTC, Regression, compare, decibels
from actc_torch.theory.sufficient import block_sum
from actc_torch.topology import make_topology
from experiments.figures.setting import GRAPH, rate_spec
from tests.problems import DIRECTED


@pytest.mark.parametrize(
    ("topology", "rates"),
    [(GRAPH, [1]), (Topology(DIRECTED), [1, 2, 3, 4])],
    ids=["undirected", "directed"],
)
def test_predictions_are_within_0_3_db_of_simulation(topology, rates):
    problem, mu, zeta = Regression.random(topology.size, 50), 1e-2, 0.1
    specs = {str(rate): rate_spec(rate) for rate in rates}
    specs["mixed"] = [rate_spec(1 + k % 4) for k in range(topology.size)]
    strategies = {name: ACTC(mu, spec, zeta) for name, spec in specs.items()}
    results = compare(problem, strategies, topology, iterations=2600, runs=24)
    for name, spec in specs.items():
        setting = topology, problem.statistics, mu, zeta, spec
        limit, curve = theory.steady_state(*setting), theory.learning_curve(*setting, 2600)
        assert abs(decibels(results[name].steady_state(0.4) / limit)).max() < 0.3
        assert abs(decibels(results[name].network_msd / curve.mean(1))).mean() < 0.3
        np.testing.assert_allclose(curve[-1], limit, rtol=1e-2)


def test_instability_is_predicted():
    problem = Regression.random(10, 50)
    assert np.isinf(theory.steady_state(GRAPH, problem.statistics, 1e-3, 0.9, rate_spec(1))).all()
    assert np.isinf(theory.steady_state(GRAPH, problem.statistics, 2.0, 1.0, "none")).all()


def test_the_rate_is_the_slope_of_the_curve():
    problem = Regression.unidentifiable(10, 4)
    curve = theory.learning_curve(GRAPH, problem.statistics, 1e-3, 0.5, "none", 3000)[:, 0]
    rate = theory.convergence_rate(GRAPH, problem.statistics, 1e-3, 0.5)
    assert rate == pytest.approx((1 - 1e-3 * 0.5 * 2 * 0.1 * problem.variances[0, 0]) ** 2)
    assert 1 - curve[-1] / curve[-2] == pytest.approx(1 - rate, rel=0.05)


def test_the_papers_bound():
    for length in (1, 2, 5):
        assert block_sum(3.0, length) == pytest.approx(
            sum((length - j) * 3**j for j in range(length))
        )
    for topology in (
        GRAPH,
        Topology(DIRECTED),
        make_topology("auto", 6),
        make_topology("complete", 4),
    ):
        assert 0 < theory.paper_bound(topology, 4.0).zeta < theory.max_zeta(topology, 4.0) / 10
    # A chain that is barely closed is next to one long Jordan block.
    chain = (np.eye(6) + np.eye(6, k=1)) / 2
    chain[:, 0] = [1 - 1e-15, 0, 0, 0, 0, 1e-15]
    assert "defective" in theory.paper_bound(Topology(chain), 1.0).note


def test_the_planned_bit_split_beats_an_equal_one():
    topology = Topology.from_family("complete", 6, perron=[10, 5, 1, 1, 1, 1])
    problem, mu, zeta = Regression.random(6, 30), 2e-2, 0.1
    specs = theory.split_bits(topology, problem.statistics, mu, zeta, 18)
    bits = [int(spec.partition(":")[2]) for spec in specs]
    assert sum(bits) == 18 and bits[0] > bits[-1]
    strategies = {"equal": ACTC(mu, rate_spec(2), zeta), "planned": ACTC(mu, specs, zeta)}
    results = compare(problem, strategies, topology, iterations=1600, runs=20)
    assert results["planned"].steady_state_db < results["equal"].steady_state_db - 0.3
    with pytest.raises(ValueError, match="12 to 96"):
        theory.split_bits(topology, problem.statistics, mu, zeta, 11)
