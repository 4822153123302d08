"""Drift correction, in real processes."""

import itertools
import signal
import time
import warnings

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.corrections import drift
from actc_torch.theory import max_beta
from tests.harness import Agents, launch, spread, succeeded
from tests.test_continue import OPTIONS, await_members, show_members
from tests.test_recursion import FORMS

AGENTS = 4
TARGETS = torch.randn(8, 512, generator=torch.Generator().manual_seed(0))
CURVATURES = torch.tensor([[0.5], [1.0], [1.5], [2.0]] * 2)
LIMITS = [
    *itertools.product(["directed-ring"], FORMS, [False, True]),
    *itertools.product(["complete"], FORMS, [False]),
    ("star", "ACTC", False),
    ("star", "fresh", False),
]
SETTLING = {
    **{name: {"topology": "directed-ring", **form} for name, form in FORMS.items()},
    "overlap": {"overlap": True, **FORMS["fresh"]},
    "uniform": {"topology": "star", "objective": "uniform"},
    "a rate that varies and stops": {"rate": lambda rank, step: 0.1 * (step % 50 >= 5)},
    "resync": {"resync_at": 100},
    "recentring": {"recentre": 16},
}


def optimum(members=range(AGENTS)):
    members = list(members)
    return (CURVATURES * TARGETS)[members].sum(0) / CURVATURES[members].sum()


def descend(w, optimizer, rank):
    w.grad = (CURVATURES[rank] * (w.detach() - TARGETS[rank])).to(w.dtype)
    optimizer.step()


def near_the_limit(rank, graph, form, overlap, share, agents=AGENTS):
    zeta, omega = 0.25, actc.make_compressor("eden:1").typical_omega(8192)
    options = FORMS[form] | {"overlap": overlap}
    beta = share * max_beta(actc.Topology.from_family(graph, agents), omega, zeta, **options)
    w = torch.randn(8192, generator=torch.Generator().manual_seed(rank))
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        communicator = actc.ACTCCommunicator(
            [w],
            graph,
            "eden:1",
            zeta=zeta,
            drift_correction=True,
            beta=beta,
            init="local",
            **options,
        )
    for step in range(1, 2001):
        before = w[:32].tolist()  # on a complete graph, ACTC's agents diverge together
        communicator.step()
        if step % 20 == 0:
            seen = communicator.gather([before, w[:32].tolist()]).values()
            distance = spread(torch.tensor(list(seen)).flatten(0, 1))
            if not 0.02 < distance < 100:
                break
    communicator.close()
    return distance, any("may diverge" in str(note.message) for note in record)


def settle(rank, rate=None, resync_at=None, recentre=512, dtype=torch.float32, **options):
    drift.RECENTRE_EVERY, w = recentre, torch.zeros(512, dtype=dtype, requires_grad=True)
    options = {"compressor": "eden:1", "drift_correction": True} | options
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([w], lr=0.1), **options)
    for step in range(300 * options.get("local_steps", 1)):
        if rate:
            optimizer.param_groups[0]["lr"] = rate(rank, step) if step < 120 else 0.1
        if step == resync_at:
            optimizer.resync()
        descend(w, optimizer, rank)
    optimizer.close()
    return float((w.detach() - optimum()).abs().max())


def run_all(rank):
    results = {(*case, s): near_the_limit(rank, *case, s) for case in LIMITS for s in (0.8, 1.25)}
    results |= {name: settle(rank, **options) for name, options in SETTLING.items()}
    return results | {
        "off": settle(rank, drift_correction=False),
        "local steps": settle(rank, local_steps=3, **FORMS["fresh"]),
        "bfloat16": settle(rank, dtype=torch.bfloat16, local_steps=2, **FORMS["fresh"]),
    }


@pytest.fixture(scope="module")
def results():
    return launch(run_all, AGENTS)


@pytest.mark.parametrize("case", LIMITS, ids=str)
def test_agents_agree_below_the_limit_and_diverge_above_it(results, case):
    (below, _), (above, warned) = (results[0][(*case, share)] for share in (0.8, 1.25))
    assert below < 0.02 and above > 100 and warned


def limits_on_eight(rank, graph, form):
    return [near_the_limit(rank, graph, form, False, share, agents=8) for share in (0.8, 1.25)]


def test_the_limit_holds_on_eight_agents():
    (below, _), (above, warned) = launch(limits_on_eight, 8, "expander", "fresh")[0]
    assert below < 0.02 and above > 100 and warned


@pytest.mark.parametrize("name", [*SETTLING, "local steps"])
def test_every_agent_reaches_the_common_optimum(results, name):
    assert all(agent[name] < 2e-3 and agent["off"] > 0.1 for agent in results)


def test_half_precision_gets_as_near_as_it_can_hold(results):
    assert max(agent["bfloat16"] for agent in results) < 0.05


def descend_until_told(rank, folder, options):
    """It shows its members in a file only while it is at their optimum."""
    w = torch.zeros(512, requires_grad=True)
    optimizer = actc.wrap(torch.optim.SGD([w], lr=0.1), **OPTIONS | options)
    while not optimizer.should_stop:
        descend(w, optimizer, rank)
        error = float((w.detach() - optimum(optimizer.members)).abs().max())
        if optimizer.steps % 10 == 0 and error < 1e-4:
            show_members(folder, optimizer)
            time.sleep(0.01)
        if rank == 0 and (folder / "stop").exists():
            optimizer.request_stop()
    return error


@pytest.mark.parametrize(
    ("count", "graph"), [(4, "complete"), (4, "directed-ring"), (8, "complete"), (8, "expander")]
)
def test_the_optimum_is_reached_without_a_lost_agent_and_again_with_it(tmp_path, count, graph):
    everyone, survivors = list(range(count)), [k for k in range(count) if k != 2]
    assert np.abs((optimum(everyone) - optimum(survivors)).numpy()).max() > 0.3
    with Agents(descend_until_told, count, tmp_path, {"topology": graph}, own_store=True) as agents:
        await_members(tmp_path, everyone)
        agents.signal(2, signal.SIGKILL)
        await_members(tmp_path, survivors)
        agents.start(2)
        await_members(tmp_path, everyone)
        (tmp_path / "stop").touch()
        assert max(succeeded(agents.results())) < 1e-4
