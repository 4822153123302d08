"""Drift correction is stable below the predicted `beta`, and diverges above it."""

import itertools
import warnings

import pytest
import torch

import actc_torch as actc
from actc_torch.theory import max_beta
from tests.harness import launch, spread
from tests.problems import FORMS

AGENTS = 4
LIMITS = [
    *itertools.product(["directed-ring"], FORMS, [False, True]),
    *itertools.product(["complete"], FORMS, [False]),
    ("star", "ACTC", False),
    ("star", "fresh", False),
]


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


def run_all(rank):
    return {(*case, s): near_the_limit(rank, *case, s) for case in LIMITS for s in (0.8, 1.25)}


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
