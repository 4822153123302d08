"""Drift correction is stable below the predicted `beta`, and diverges above it.

Real agents follow the equations step for step, so most cases need only the equations.
"""

import functools
import itertools

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch.theory import max_beta
from tests.gossip.recursions.equations import coding_with, rounds
from tests.harness import launch, spread, warnings_of
from tests.problems import FORMS

AGENTS, SIZE, ZETA, BELOW, ABOVE = 4, 2048, 0.25, 0.8, 1.25
LIMITS = [
    *itertools.product(["directed-ring"], FORMS, [False, True]),
    *itertools.product(["complete"], FORMS, [False]),
    ("star", "ACTC", False),
    ("star", "fresh", False),
]
REAL = ("directed-ring", "residual", False)
CODEC = actc.make_compressor("eden:1")
OMEGA = CODEC.typical_omega(SIZE)


def near_the_limit(graph, form, overlap, share, agents=AGENTS):
    topology, options = actc.Topology.from_family(graph, agents), FORMS[form] | {"overlap": overlap}
    beta = share * max_beta(topology, OMEGA, ZETA, **options)
    return topology, options | {"zeta": ZETA, "beta": beta}


def last_distance(path):
    """Over two rounds, since on a complete graph ACTC's agents diverge together."""
    for pair in itertools.islice(itertools.pairwise(path), 19, 2000, 20):
        if not 0.02 < (distance := spread(torch.tensor(np.concatenate(pair)[:, :32]))) < 100:
            break
    return distance


@pytest.mark.parametrize("case", [*LIMITS, ("expander", "fresh", False, 8)], ids=str)
def test_the_equations_agree_below_the_limit_and_diverge_above_it(case):
    def distance(share):
        topology, options = near_the_limit(*case[:3], share, *case[3:])
        starts = np.random.default_rng(0).normal(size=(topology.size, SIZE))
        code = coding_with(CODEC)
        return last_distance(rounds(topology.matrix, starts, code, np.array(OMEGA), **options))

    assert distance(BELOW) < 0.02 and distance(ABOVE) > 100


def start(w, *case):
    topology, options = near_the_limit(*case)
    return actc.ACTCCommunicator(
        [w], topology, CODEC, drift_correction=True, init="local", **options
    )


def real_path(rank, share):
    w = torch.randn(SIZE, generator=torch.Generator().manual_seed(rank))
    communicator = start(w, *REAL, share)
    for step in itertools.count():
        is_read = step % 20 in (19, 0)
        yield list(communicator.gather(w[:32].tolist()).values()) if is_read else None
        communicator.step()


def run_all(rank):
    found = {share: last_distance(real_path(rank, share)) for share in (BELOW, ABOVE)}
    for case in LIMITS:
        found[case] = warnings_of(functools.partial(start, torch.zeros(SIZE), *case, ABOVE))
    return found


@pytest.fixture(scope="module")
def results():
    return launch(run_all, AGENTS)[0]


def test_real_agents_agree_below_the_limit_and_diverge_above_it(results):
    assert results[BELOW] < 0.02 and results[ABOVE] > 100


@pytest.mark.parametrize("case", LIMITS, ids=str)
def test_a_beta_above_the_limit_gets_a_warning(results, case):
    assert any("may diverge" in warning for warning in results[case])
