"""beta's limit, against simulated agents and against a separate prototype's figures."""

import numpy as np
import pytest

from actc_torch import Topology, simulation
from actc_torch.theory import auto_rates, loop_gain, max_beta
from actc_torch.topology import FAMILIES, make_topology
from tests.problems import DIRECTED

EDEN_1 = np.pi / 2 - 1
FORMS = [
    {},
    *({"error_feedback": True, "feedback_form": f} for f in ("choco", "fresh", "residual")),
]


@pytest.mark.parametrize(
    ("family", "agents", "exact", "one_bit"),
    [
        ("directed-ring", 4, 0.39, 0.21),
        ("directed-ring", 8, 0.08, 0.055),
        ("exponential", 8, 0.92, 0.33),
        ("complete", 4, 2, 0.5),
    ],
)
def test_known_limits(family, agents, exact, one_bit):
    limits = [max_beta(make_topology(family, agents), omega, 1.0) for omega in (0, EDEN_1)]
    assert limits == pytest.approx([exact, one_bit], rel=0.1)


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_auto_leaves_room_on_every_graph(form, overlap):
    graphs = [Topology(DIRECTED), *(make_topology(f, n) for f in FAMILIES for n in (2, 7))]
    for graph in {each.matrix.tobytes(): each for each in graphs}.values():  # some are the same
        for omega in (0.0, EDEN_1):
            zeta, beta = auto_rates(graph, omega, overlap=overlap, **form)
            assert 0 < zeta <= 1 and beta > 0
            assert loop_gain(graph, omega, zeta, beta=1.9 * beta, overlap=overlap, **form) < 1


@pytest.mark.parametrize("form", FORMS)
def test_simulated_agents_with_different_optima_reach_the_common_one(form):
    targets = np.random.default_rng(0).normal(size=(6, 256))
    problem = simulation.CustomProblem(lambda w, _: w - targets, 0 * targets, targets.mean(0))
    kind, options = simulation.ACTC, {}
    if form:
        kind, options = simulation.ErrorFeedback, {"feedback_form": form["feedback_form"]}
    strategies = {beta: kind(0.1, "eden:1", beta=beta, **options) for beta in (0.0, "auto")}
    results = simulation.compare(problem, strategies, "expander", iterations=400, runs=1)
    assert results["auto"].network_msd[-1] < 1e-10 and results[0.0].network_msd[-1] > 1e-2
