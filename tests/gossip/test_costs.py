"""The choices of the cost model for jobs that may not take the shared model."""

import random

import pytest

from actc_torch.cluster.conditions import Conditions
from actc_torch.compression import per_agent
from actc_torch.gossip.costs import CostModel, Load
from actc_torch.optim.agent.configuration import tunable_options
from actc_torch.optim.wrapping import choose
from actc_torch.options import Options
from actc_torch.topology import make_topology

MBIT = 125_000


def model_for(agents=4, entries=10_000_000, **given):
    options = Options(**choose(agents, given))
    graph = make_topology(options.topology, agents)
    compressors = per_agent(options.compressor, agents)
    return CostModel(options, compressors, tunable_options(options, graph), graph, Load([entries]))


def test_a_fast_link_costs_no_quality():
    model = model_for()
    assert model.best(Conditions(1.0, (10_000 * MBIT,) * 4)) == model.given_setting


def test_a_few_milliseconds_are_not_worth_any():
    model = model_for(entries=1000)
    assert model.best(Conditions(1e-4, (10 * MBIT,) * 4, latency=0.001)) == model.given_setting


@pytest.mark.parametrize("agents", [2, 4, 8, 16])
def test_a_slower_link_costs_quality_and_not_time(agents):
    model, costs = model_for(agents), []
    for mbit in (1000, 100, 30, 10):
        best = model.best(Conditions(0.5, (mbit * MBIT,) * agents))
        costs.append(model.staleness_cost(best))
        assert max(model.bytes_per_round(best)) / best.local_steps / (mbit * MBIT) <= 1.25 * 0.5
    assert costs == sorted(costs) and costs[0] < costs[-1]


def test_latency_is_met_with_delay_and_not_with_fewer_bits():
    best = model_for(entries=50_000).best(Conditions(0.05, (1000 * MBIT,) * 4, latency=0.1))
    assert best.delay == 2 and best.parts == 1 and best.compressors[0].spec == "eden:1"


def test_only_the_slow_uplink_sends_fewer_bits():
    model = model_for()
    best = model.best(Conditions(0.5, (90 * MBIT, 35 * MBIT, 110 * MBIT, 100 * MBIT)))
    assert [each.spec for each in best.compressors] == ["eden:1", "eden:0.5", "eden:1", "eden:1"]
    listed = model.as_options(best, [0, 1, 2, 4], agents=5)["compressor"]
    assert listed == ["eden:1", "eden:0.5", "eden:1", "eden:0.5", "eden:1"]


def test_more_overhead_never_buys_less_quality():
    draw = random.Random(0)
    for _ in range(20):
        links = tuple(10 ** draw.uniform(0, 3) * MBIT for _ in range(4))
        conditions = Conditions(10 ** draw.uniform(-2, 0), links, draw.choice([0, 0.03]))
        models = [model_for(overhead=share) for share in (0, 0.25, 2, 1e6)]
        costs = [model.staleness_cost(model.best(conditions)) for model in models]
        assert costs == sorted(costs, reverse=True) and costs[-1] == pytest.approx(0.1)


@pytest.mark.parametrize(
    "given",
    [
        {"compressor": "qsgd:8"},
        {"parts": 1},
        {"delay": 0},
        {"local_steps": 2},
        {"overlap": False},
        {"zeta": 0.2},
        {"topology": "ring", "compressor": "eden:2"},
    ],
)
def test_what_is_given_stays(given):
    model = model_for(entries=100_000, **given)
    chosen = model.as_options(model.best(Conditions(0.1, (MBIT,) * 4, 0.05)), range(4), 4)
    assert chosen and not chosen.keys() & given.keys()
    Options(**choose(4, given) | chosen)
