"""Under `actc launch`, a running job takes in agents beyond those with which it started."""

import itertools

import pytest
import torch

import actc_torch as actc
from actc_torch.shared_model.plan import Ownership
from actc_torch.shared_model.short_steps import classify
from tests.elastic import await_members, show_members, steps_until_told
from tests.harness import ZEROMQ, Agents, flat, side_by_side, spread, succeeded
from tests.shared_model.words import Net, score, train


def member(rank, folder, options):
    model = Net()
    inner = torch.optim.AdamW(model.parameters(), 0.005)
    optimizer = actc.wrap(inner, model, on_failure="continue", timeout=60, **options)
    first_loss, is_tuned = score(model), optimizer.options.overhead is not None
    sampler = actc.BalancedBatchSampler(range(48), 4, optimizer) if is_tuned else ()
    long_pass = (
        iter(actc.BalancedBatchSampler(range(10**6), 4, optimizer, shuffle=False))
        if is_tuned
        else itertools.repeat([])
    )
    drawn = []
    for step in steps_until_told(optimizer, folder):
        drawn += next(long_pass)
        train(model, optimizer, rank, [step])
        if optimizer.steps > 30:
            show_members(folder, optimizer)
    actc.save_checkpoint(folder, model, optimizer)
    state = optimizer.communicator._state
    with optimizer.shared_model(model) if options else optimizer.averaged(model):
        return {
            "model": flat(model),
            "first loss": first_loss,
            "size": optimizer.world_size,
            "examples": [index for batch in sampler for index in batch],
            "drawn": drawn,
            "starts": state.last_start.count,
            "owned": state.shared and len(state.shared._replica.owner.buffers),
        }


def resume(rank, folder, options):
    model = Net()
    optimizer = actc.wrap(torch.optim.AdamW(model.parameters(), 0.005), model, **options)
    train(model, optimizer, rank, [actc.load_checkpoint(folder, model, optimizer).step])
    return score(model)


def grow(folder, options):
    with Agents(member, 2, folder, options, environment=ZEROMQ) as agents:
        await_members(folder, [0, 1])
        for rank in (2, 3):
            agents.start(rank)
            await_members(folder, list(range(rank + 1)))
        (folder / "stop").touch()
        found = succeeded(agents.results(range(4)))
    with Agents(resume, 4, folder, options) as agents:
        return found, succeeded(agents.results())


def refuse(folder):
    with Agents(member, 2, folder, {"cycle": 4, "ownership": [1, 2]}, environment=ZEROMQ) as agents:
        await_members(folder, [0, 1])
        agents.start(2)
        refusal = agents.result(2)
        (folder / "stop").touch()
        return refusal, succeeded(agents.results())


SCENARIOS = {"rounds": (grow, {}), "shared model": (grow, {"bit_budget": 1}), "fixed": (refuse,)}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return side_by_side(SCENARIOS, tmp_path_factory.mktemp("growing"))


@pytest.mark.parametrize("name", ["rounds", "shared model"])
def test_new_agents_get_the_jobs_model_and_its_checkpoint_resumes_with_all(results, name):
    found, resumed = results[name].value
    assert [each["size"] for each in found] == [4] * 4
    assert spread(each["model"] for each in found) < 1e-12
    assert max(found[3]["first loss"], *resumed) < 0.8 * found[0]["first loss"]


def test_the_sampler_splits_the_data_anew(results):
    found, _ = results["rounds"].value
    assert sorted(index for each in found for index in each["examples"]) == list(range(48))


def test_newcomers_take_up_the_pass_that_is_under_way(results):
    found, _ = results["rounds"].value
    # A newcomer's first batch is for a step whose examples the others have already divided.
    drawn = sorted(k for rank, each in enumerate(found) for k in each["drawn"][4 * (rank > 1) :])
    repeated, skipped = len(drawn) - len(set(drawn)), drawn[-1] + 1 - len(set(drawn))
    assert repeated <= 8 and skipped <= 8  # a member that is a step behind changes a step late
    assert found[3]["drawn"][0] > 30 * 8


def test_under_the_shared_model_nobody_resyncs_and_the_new_agents_own_fragments(results):
    found, _ = results["shared model"].value
    assert found[0]["starts"] == 1 and all(each["owned"] for each in found)


def test_options_for_a_fixed_number_refuse_the_new_agent_alone(results):
    refusal, found = results["fixed"].value
    assert refusal.matches(ValueError, "ownership has no place") and found[0]["size"] == 2


def test_growth_and_relays_move_owners_and_leave_the_fragments():
    kinds = classify([torch.zeros(64, 64) for _ in range(24)], {}, None)

    def owners(members, spared=()):
        return Ownership(kinds, actc.make_compressor("eden:1"), 2, members, None, spared).owners

    usual, grown, relayed = owners([0, 1]), owners([0, 1, 2, 3]), owners([0, 1, 2], [1, 2])
    assert list(usual) == list(grown) == list(relayed) and set(relayed.values()) == {0}
    assert [list(grown.values()).count(owner) for owner in range(4)] == [6] * 4
    assert all(owner > 1 or owner == usual[fragment] for fragment, owner in grown.items())
