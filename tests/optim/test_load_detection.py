"""Weights that are loaded, and steps that are taken, behind the loop's back."""

import copy

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_state_dict,
)

from tests.harness import attempt, flat, launch, spread
from tests.problems import small_model, train, untuned, wrapped

AGENTS = 2
BUILDERS = {
    "SGD": lambda model: wrapped(model),
    "eden:1": lambda model: wrapped(model, momentum=0.9, compressor="eden:1"),
    "overlap": lambda model: wrapped(model, overlap=True, local_steps=2, error_feedback=True),
    "wrap": lambda model: untuned(torch.optim.AdamW(model.parameters(), lr=0.01), model),
}
ROUND_TRIPS = BUILDERS | {
    "shared model": lambda model: untuned(torch.optim.AdamW(model.parameters()), model, cycle=4)
}
WAYS = ["nested", "flattened", "stateful"]


def stand_still(model, optimizer, rank, steps=4):
    optimizer.param_groups[0]["lr"] = 0.0
    train(model, optimizer, rank, range(steps))
    return flat(model)


def state_of(model, optimizer, way):
    if way == "stateful":
        get_state_dict(model, optimizer)
        return {"model": model, "optimizer": optimizer}
    options = StateDictOptions(flatten_optimizer_state_dict=way == "flattened")
    return dict(
        zip(("model", "optimizer"), get_state_dict(model, optimizer, options=options), strict=True)
    )


def load(model, optimizer, folder, way="nested", **how):
    dcp.load(state := state_of(model, optimizer, way), checkpoint_id=folder, **how)
    if way != "stateful":
        options = StateDictOptions(flatten_optimizer_state_dict=way == "flattened")
        states = {"model_state_dict": state["model"], "optim_state_dict": state["optimizer"]}
        set_state_dict(model, optimizer, **states, options=options)


def through_dcp(rank, folder, name, way):
    model, folder = small_model(), folder / f"{name}-{way}"
    optimizer = BUILDERS[name](model)
    train(model, optimizer, rank, range(7))
    with optimizer.averaged(model):
        saved = flat(model)
        dcp.save(state_of(model, optimizer, way), checkpoint_id=folder)
    ends = []
    for further_steps in (None, 5, 0):  # into a new optimizer, back in time, and on the spot
        if further_steps is None:
            optimizer = BUILDERS[name](model := small_model(1))
        else:
            optimizer.param_groups[0]["lr"] = 0.01
            train(model, optimizer, rank, range(further_steps))
        if further_steps == 0:
            with optimizer.averaged(model):
                saved = flat(model)
                dcp.save(state_of(model, optimizer, way), checkpoint_id=(folder := folder / "2"))
        load(model, optimizer, folder, way)
        steps = optimizer.steps
        ends.append((steps, float((stand_still(model, optimizer, rank, 12) - saved).abs().max())))
    return ends


def round_trip(rank, name, is_taken):
    model = small_model()
    optimizer = ROUND_TRIPS[name](model)
    for step in range(0, 12, 3):
        train(model, optimizer, rank, range(step, step + 3))
        if is_taken:
            weights, state = copy.deepcopy(get_state_dict(model, optimizer))
            set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state)
    return flat(model), optimizer.stats()["bytes_total"] - optimizer.stats()["bytes_sent"]


def from_a_plain_run(rank, folder):
    model = small_model(5)
    dcp.save(state_of(model, torch.optim.AdamW(model.parameters()), "nested"), checkpoint_id=folder)
    optimizer = BUILDERS["wrap"](twin := small_model(1))
    load(twin, optimizer, folder, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    return optimizer.steps, torch.equal(stand_still(twin, optimizer, rank), flat(model))


def peek(rank, peeks):
    model = small_model()
    optimizer = wrapped(model)
    for step in range(4):
        if peeks and rank == 0:
            optimizer.zero_grad()
            get_state_dict(model, optimizer)
        train(model, optimizer, rank, [step])
    return optimizer.stats()["rounds"], flat(model), optimizer.state_dict()["param_groups"]


def load_in_mid_run(rank, name, loaders=range(AGENTS), by_hand=False):
    model, other = small_model(), small_model(9)
    optimizer = BUILDERS[name](model)
    train(model, optimizer, rank, range(5))
    if rank in loaders and by_hand:
        for own, loaded in zip(model.parameters(), other.parameters(), strict=True):
            own.data.copy_(loaded)
    elif rank in loaders:
        model.load_state_dict(other.state_dict())
    with optimizer.averaged(model):
        mean = flat(model)
    return mean, stand_still(model, optimizer, rank, 16), optimizer.steps


def edit_in_every_step(rank):
    model = small_model()
    optimizer = wrapped(model)
    lineages = set()
    for step in range(20):
        train(model, optimizer, rank, [step])
        with torch.no_grad():
            model[0].weight.clamp_(-0.3, 0.3)
            model[2].weight.div_(model[2].weight.norm())
        lineages.add(optimizer.communicator.lineage)
    return len(lineages)


def from_rank_0(rank, name, further_steps):
    """As a framework does. None of `further_steps` loads it into a new optimizer."""
    model = small_model()
    optimizer = BUILDERS[name](model)
    train(model, optimizer, rank, range(7))
    states = [copy.deepcopy((model.state_dict(), optimizer.state_dict()))]
    dist.broadcast_object_list(states)
    if further_steps is None:
        optimizer = BUILDERS[name](model := small_model(1))
    train(model, optimizer, rank, range(further_steps or 0))
    model.load_state_dict(states[0][0])
    optimizer.load_state_dict(states[0][1])
    steps, loaded = optimizer.steps, flat(model)
    moved = (stand_still(model, optimizer, rank, 12) - loaded).norm() / loaded.norm()
    return steps, float(moved)


def step_the_inner_one(rank):
    model = small_model()
    optimizer = wrapped(model)
    train(model, optimizer, rank, range(2))
    train(model, optimizer.optimizer, rank, range(1))


def run_all(rank, folder):
    dist.init_process_group("gloo")
    results = {
        ("dcp", n, "nested"): attempt(through_dcp, rank, folder, n, "nested") for n in BUILDERS
    }
    results |= {("dcp", "wrap", w): attempt(through_dcp, rank, folder, "wrap", w) for w in WAYS[1:]}
    results |= {("mid-run", name): attempt(load_in_mid_run, rank, name) for name in BUILDERS}
    results |= {("trip", n): [round_trip(rank, n, t) for t in (False, True)] for n in ROUND_TRIPS}
    for name in ("eden:1", "wrap"):
        results |= {("rank 0", name, n): attempt(from_rank_0, rank, name, n) for n in (None, 3, 0)}
    return results | {
        "plain": attempt(from_a_plain_run, rank, folder / "plain"),
        "peek": [peek(rank, peeks) for peeks in (False, True)],
        "by hand": attempt(load_in_mid_run, rank, "wrap", by_hand=True),
        "alone": attempt(load_in_mid_run, rank, "SGD", loaders=[1]),
        "edits": attempt(edit_in_every_step, rank),
        "inner": attempt(step_the_inner_one, rank),
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_all, AGENTS, tmp_path_factory.mktemp("dcp"))


@pytest.mark.parametrize(
    "case", [*((name, "nested") for name in BUILDERS), *(("wrap", w) for w in WAYS[1:])], ids=str
)
def test_distributed_checkpoints_keep_the_weights_and_the_step_count(results, case):
    for agent in results:
        assert agent[("dcp", *case)].quiet_value == [(7, 0.0), (7, 0.0), (19, 0.0)]


def test_a_distributed_checkpoint_of_a_plain_run_loads_as_the_docs_say(results):
    assert all(agent["plain"].quiet_value == (0, True) for agent in results)


def test_a_hidden_step_on_one_rank_starts_no_round(results):
    for plain, peeked in (agent["peek"] for agent in results):
        assert plain[0] == peeked[0] == 4 and torch.equal(plain[1], peeked[1])
        assert plain[2] == peeked[2]


@pytest.mark.parametrize("case", [*(("mid-run", name) for name in BUILDERS), "by hand"], ids=str)
def test_weights_loaded_in_mid_run_never_pass_through_the_compressor(results, case):
    for mean, end, steps in (agent[case].quiet_value for agent in results):
        torch.testing.assert_close(mean, flat(small_model(9)), rtol=0, atol=1e-7)
        assert torch.equal(end, flat(small_model(9))) and steps == 21


def test_weights_loaded_on_one_agent_are_named_on_all(results):
    assert all("loaded on agents [1] alone" in agent["alone"].warnings[0] for agent in results)
    assert spread(agent["alone"].value[1] for agent in results) < 1e-3


def test_a_clamp_or_a_normalisation_in_every_step_is_no_load(results):
    assert all(agent["edits"].quiet_value == 1 for agent in results)


@pytest.mark.parametrize("name", ["eden:1", "wrap"])
def test_rank_0s_state_loads_on_every_rank(results, name):
    for agent in results:
        assert agent["rank 0", name, None].quiet_value == (7, 0.0)
        assert agent["rank 0", name, 3].quiet_value == (7, 0.0)
        steps, moved = agent["rank 0", name, 0].value  # for rank 0, nothing was loaded
        assert steps == 7 and moved < 0.05


def test_stepping_the_inner_optimizer_gets_a_warning(results):
    assert all("SGD.step() was called directly" in agent["inner"].warnings[0] for agent in results)


@pytest.mark.parametrize("name", ROUND_TRIPS)
def test_getting_and_setting_the_state_changes_no_bit_and_sends_nothing(results, name):
    for (plain, sent), (after_trips, sent_with_trips) in (each["trip", name] for each in results):
        assert torch.equal(plain, after_trips) and abs(sent_with_trips - sent) < 100
