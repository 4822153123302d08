"""The choice between rounds and a cycle, by the whole time of a step."""

import numpy as np
import pytest
import torch

from actc_torch import Topology
from actc_torch.cluster.conditions import Conditions
from actc_torch.gossip.costs import Load
from actc_torch.optim.agent.configuration import tunable_options, tunable_with_a_cycle
from actc_torch.optim.tuning.chooser import Chooser, allowed_bytes
from actc_torch.optim.wrapping import choose
from actc_torch.options import Options
from actc_torch.shared_model.fragments import TensorShape
from actc_torch.shared_model.rates import TensorKind
from actc_torch.transport.base import ENVELOPE, GLOO_ENVELOPE

FAST = 1e9  # bytes in a second


def chooser(agents=4, side=512, is_adam=True, envelope=ENVELOPE, **given):
    options, graph = (
        Options(**choose(agents, given)),
        Topology(np.full((agents, agents), 1 / agents)),
    )
    kinds = [
        TensorKind(
            TensorShape((side, side), True),
            torch.device("cpu"),
            has_moment=is_adam,
            is_adaptive=is_adam,
        )
    ]
    free = tunable_options(options, graph), tunable_with_a_cycle(options, graph)
    load = Load([4 * side**2])
    return Chooser(
        options, *free, graph, range(agents), agents, load, 4 * kinds, None, (), envelope
    )


def test_rounds_stay_where_they_cost_next_to_nothing():
    assert chooser().best(Conditions(0.105, (FAST,) * 4, 0.001, encoding=0.005)).choice == {}


def test_encoding_counts_against_the_overhead_as_waiting_does():
    best = chooser().best(Conditions(0.05, (FAST,) * 4, encoding=0.03))
    assert "cycle" in best.choice and best.step_seconds == pytest.approx(0.02)


def test_a_cycle_that_costs_no_quality_takes_the_place_of_a_wait_that_would_fit():
    far = Conditions(0.1, (FAST,) * 4, 0.02)
    best = chooser().best(far)
    assert best.choice["cycle"] == 4 and best.step_seconds == pytest.approx(0.1)
    assert chooser(overhead=2.0).best(far).choice == chooser(is_adam=False).best(far).choice == {}


def test_a_background_that_shares_the_loops_cores_gets_a_longer_cycle():
    spare = Conditions(0.05, (FAST,) * 4, work=(2e-8, 1e-7), encoding=0.03)
    free, short = (chooser().best(spare._replace(contention=each)) for each in (0, 1))
    assert free.choice["cycle"] == 4 < short.choice["cycle"] and short.step_seconds <= 1.25 * 0.02


def test_short_envelopes_leave_the_budget_of_a_small_model_to_its_payload():
    allowed = allowed_bytes(0.1, 4 * 128**2)
    long, short = (
        chooser(16, 128, envelope=each).cycles.within(allowed).choice["cycle"]
        for each in (ENVELOPE, GLOO_ENVELOPE)
    )
    assert (long, short) == (26, 22)
