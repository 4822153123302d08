"""With drift correction, agents with skewed data reach the common optimum."""

import itertools

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.gossip.corrections import drift
from tests.gossip.corrections.quadratic import CURVATURES, TARGETS, descend, optimum
from tests.gossip.recursions.equations import coding_with, rounds
from tests.harness import launch
from tests.problems import FORMS

AGENTS, CODEC = 4, actc.make_compressor("eden:1")
#: Real agents follow the equations step for step, so these cases need only the equations.
EQUATIONS = {
    **{name: ("directed-ring", form) for name, form in FORMS.items()},
    "overlap": ("ring", {"overlap": True, **FORMS["fresh"]}),
    "uniform": ("star", {"objective": "uniform"}),
    "local steps": ("ring", {"local_steps": 3, **FORMS["fresh"]}),
}
SETTLING = {
    "a rate that varies and stops": {"rate": lambda rank, step: 0.1 * (step % 25 >= 5)},
    "resync": {"resync_at": 30},
    "recentring": {"recentre": 16},
}


def settle(
    rank, steps=200, rate=None, resync_at=None, recentre=512, dtype=torch.float32, **options
):
    drift.RECENTRE_EVERY, w = recentre, torch.zeros(512, dtype=dtype, requires_grad=True)
    options = {"compressor": CODEC, "drift_correction": True} | options
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([w], lr=0.1), **options)
    for step in range(steps * options.get("local_steps", 1)):
        if rate:
            optimizer.param_groups[0]["lr"] = rate(rank, step) if step < 60 else 0.1
        if step == resync_at:
            optimizer.resync()
        descend(w, optimizer, rank)
        error = float((w.detach() - optimum(range(AGENTS))).abs().max())
        if step >= 60 and step % 12 == 11 and max(optimizer.gather(error).values()) < 2e-3:
            break
    optimizer.close()
    return error


def chosen(graph, options):
    """The `zeta` and the `beta` that agents pick by themselves."""
    agent = actc.ACTCCommunicator(
        [torch.zeros(512)], graph, CODEC, drift_correction=True, **options
    )
    agent.close()
    return {"zeta": agent.zeta, "beta": agent.beta}


def run_all(rank):
    results = {name: settle(rank, **options) for name, options in SETTLING.items()}
    return results | {
        "off": settle(rank, 100, drift_correction=False),
        "chosen": {name: chosen(graph, options) for name, (graph, options) in EQUATIONS.items()},
        "bfloat16": settle(rank, 100, dtype=torch.bfloat16, local_steps=2, **FORMS["fresh"]),
    }


@pytest.fixture(scope="module")
def results():
    return launch(run_all, AGENTS)


@pytest.mark.parametrize("name", SETTLING)
def test_every_agent_reaches_the_common_optimum(results, name):
    assert all(agent[name] < 2e-3 and agent["off"] > 0.1 for agent in results)


@pytest.mark.parametrize("name", EQUATIONS)
def test_so_do_the_equations_with_the_rates_that_agents_pick(results, name):
    graph, options = EQUATIONS[name]
    topology = actc.Topology.from_family(graph, AGENTS)
    curvatures, targets = CURVATURES[:AGENTS].numpy(), TARGETS[:AGENTS].numpy()
    options = options | results[0]["chosen"][name]
    if options.pop("objective", None):
        options["scale"] = 1 / (AGENTS * topology.perron[:, None])
    path = rounds(
        topology.matrix,
        np.zeros(targets.shape),
        coding_with(CODEC),
        np.array(CODEC.typical_omega(512)),
        gradient_step=lambda w: -0.1 * curvatures * (w - targets),
        **options,
    )
    end = next(itertools.islice(path, 300 if name == "overlap" else 200, None))
    assert abs(end - optimum(range(AGENTS)).numpy()).max() < 2e-3


def test_half_precision_gets_as_near_as_it_can_hold(results):
    assert max(agent["bfloat16"] for agent in results) < 0.05
