"""With drift correction, agents with skewed data reach the common optimum."""

import pytest
import torch

import actc_torch as actc
from actc_torch.gossip.corrections import drift
from tests.gossip.corrections.quadratic import descend, optimum
from tests.harness import launch
from tests.problems import FORMS

AGENTS = 4
SETTLING = {
    **{name: {"topology": "directed-ring", **form} for name, form in FORMS.items()},
    "overlap": {"steps": 300, "overlap": True, **FORMS["fresh"]},
    "uniform": {"topology": "star", "objective": "uniform"},
    "a rate that varies and stops": {"rate": lambda rank, step: 0.1 * (step % 50 >= 5)},
    "resync": {"resync_at": 100},
    "recentring": {"recentre": 16},
}


def settle(
    rank, steps=200, rate=None, resync_at=None, recentre=512, dtype=torch.float32, **options
):
    drift.RECENTRE_EVERY, w = recentre, torch.zeros(512, dtype=dtype, requires_grad=True)
    options = {"compressor": "eden:1", "drift_correction": True} | options
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([w], lr=0.1), **options)
    for step in range(steps * options.get("local_steps", 1)):
        if rate:
            optimizer.param_groups[0]["lr"] = rate(rank, step) if step < 120 else 0.1
        if step == resync_at:
            optimizer.resync()
        descend(w, optimizer, rank)
    optimizer.close()
    return float((w.detach() - optimum(range(AGENTS))).abs().max())


def run_all(rank):
    results = {name: settle(rank, **options) for name, options in SETTLING.items()}
    return results | {
        "off": settle(rank, drift_correction=False),
        "local steps": settle(rank, local_steps=3, **FORMS["fresh"]),
        "bfloat16": settle(rank, 100, dtype=torch.bfloat16, local_steps=2, **FORMS["fresh"]),
    }


@pytest.fixture(scope="module")
def results():
    return launch(run_all, AGENTS)


@pytest.mark.parametrize("name", [*SETTLING, "local steps"])
def test_every_agent_reaches_the_common_optimum(results, name):
    assert all(agent[name] < 2e-3 and agent["off"] > 0.1 for agent in results)


def test_half_precision_gets_as_near_as_it_can_hold(results):
    assert max(agent["bfloat16"] for agent in results) < 0.05
