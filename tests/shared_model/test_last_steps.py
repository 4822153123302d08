"""`shared_model()` after a loop has the steps of the last cycle, whoever enters it."""

import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.optim.agent import last_steps
from tests.harness import ZEROMQ, attempt, flat, launch
from tests.shared_model.words import Net, score, train

N, STEPS = 3, 20
OPTIONS = {"cycle": 16, "parts": 4, "delay": 5, "compressor": "eden:1", "overhead": None}


def build(model=None):
    model = model or Net()
    inner = torch.optim.AdamW(model.parameters(), 0.002, weight_decay=0.1)
    return model, actc.wrap(inner, model, **OPTIONS)


def trained(rank, steps=STEPS):
    model, optimizer = build()
    train(model, optimizer, rank, range(steps))
    return model, optimizer


def look(model, optimizer, **options):
    with optimizer.shared_model(model, **options):
        return flat(model)


def everyone(rank):
    model, optimizer = trained(rank)
    found, before = {"own": flat(model)}, optimizer.stats()["bytes_total"]
    for name, latest in (("bare", False), ("latest", True), ("again", True)):
        with optimizer.shared_model(model, latest=latest):
            found[name], found[name, "loss"] = flat(model), score(model)
    dist.barrier()
    found["bits"] = 8 * (optimizer.stats()["bytes_total"] - before) / len(flat(model))
    optimizer.join()
    with optimizer.shared_model(model):
        found["joined", "loss"] = score(model)
    optimizer.close()
    return found


def while_the_others_close(rank):
    model, optimizer = trained(rank)
    if rank:
        optimizer.close()
    dist.barrier()  # closing does not wait for rank 0
    found = None if rank else look(model, optimizer)
    optimizer.close()
    return found


def while_the_others_wait(rank):
    model, optimizer = trained(rank)
    with mock.patch.object(last_steps, "_REST_SECONDS", 0.1):
        found = None if rank else look(model, optimizer)
        dist.barrier()
    optimizer.close()
    return found


def through_our_ddp(rank):
    model, optimizer = build(actc.DistributedDataParallel(Net()))
    train(model, optimizer, rank, range(STEPS))
    score(model.eval())
    found = flat(model)
    optimizer.close()
    return found


def kept(rank):
    model, optimizer = trained(rank)
    before = optimizer.stats()["bytes_total"]
    found = look(model, optimizer, keep=True)
    bits = 8 * (optimizer.stats()["bytes_total"] - before) / len(found)
    optimizer.close()
    return found, flat(model), bits


def resumed(rank, folder):
    """The run had ended when it was saved, so the loop takes no step."""
    model, optimizer = trained(rank)
    actc.save_checkpoint(folder, model, optimizer)
    optimizer.close()
    model, optimizer = build()
    actc.load_checkpoint(folder, model, optimizer)
    found = look(model, optimizer)
    optimizer.close()
    return found


def looking_often(rank, lookers):
    """After every step, and once more at the end."""
    model, optimizer = build()
    has_more = []
    with mock.patch.multiple(last_steps, _FREE_FETCHES=3, _REST_SECONDS=100):
        for step in range(STEPS):
            train(model, optimizer, rank, [step])
            if rank in lookers and (step < STEPS - 1 or len(lookers) == N):
                bare = look(model, optimizer, latest=False)
                has_more.append(not torch.equal(look(model, optimizer), bare))
        found = {"has more": has_more, "latest": look(model, optimizer), "own": flat(model)}
    optimizer.close()
    return found


def with_other_weights(rank):
    """One agent has put in other weights, which are no steps."""
    model, optimizer = trained(rank)
    if rank == 1:
        for tensor in model.parameters():
            tensor.data.neg_()
    with mock.patch.object(last_steps, "_REST_SECONDS", 0.1):
        found = None if rank else look(model, optimizer)
        dist.barrier()
    optimizer.close()
    return found


def after_a_death(rank):
    model, optimizer = trained(rank)
    dist.barrier()
    if rank == 2:
        os._exit(0)
    return look(model, optimizer)


def run_all(rank, folder):
    dist.init_process_group("gloo")
    cases = everyone, while_the_others_close, while_the_others_wait, through_our_ddp, kept
    found = {case.__name__: attempt(case, rank) for case in (*cases, with_other_weights)}
    found["resumed"] = attempt(resumed, rank, folder)
    found["all often"] = attempt(looking_often, rank, range(N))
    found["one often"] = attempt(looking_often, rank, [1])
    return found


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    found = launch(run_all, N, tmp_path_factory.mktemp("last steps"))
    return {case: [each[case].quiet_value for each in found] for case in found[0]}


@pytest.fixture(scope="module")
def expected(results):
    return results["everyone"][0]


def test_the_readmes_loop_gets_what_join_would_deliver_for_one_cycles_bytes(results, expected):
    bare, latest, joined = (expected[name, "loss"] for name in ("bare", "latest", "joined"))
    assert bare > 1.2 * joined and latest - joined < 0.25 * (bare - joined)
    for each in results["everyone"]:
        assert torch.equal(each["latest"], expected["latest"]) and 1 < each["bits"] < 2
        assert torch.equal(each["again"], expected["latest"])


@pytest.mark.parametrize(
    "case", ["while_the_others_close", "while_the_others_wait", "through_our_ddp", "resumed"]
)
def test_other_ways_to_export_give_the_same_model(results, expected, case):
    assert torch.equal(results[case][0], expected["latest"])


def test_an_edit_of_the_shared_model_keeps_the_last_steps_and_sends_no_weights(results, expected):
    for inside, after, bits in results["kept"]:
        assert torch.equal(inside, expected["latest"]) and torch.equal(after, inside)
        assert bits < 5  # with the handshake of a resync, which is large beside so small a model


@pytest.mark.parametrize("case", ["all often", "one often"])
def test_looking_leaves_training_as_it_was_and_the_last_look_has_every_step(results, case):
    for found, undisturbed in zip(results[case], results["everyone"], strict=True):
        assert torch.equal(found["own"], undisturbed["own"])
        assert torch.equal(found["latest"], undisturbed["latest"])


def test_nothing_is_fetched_from_agents_that_step_on_and_a_habit_has_a_limit(results):
    assert results["one often"][1]["has more"] == [False] * (STEPS - 1)
    for each in results["all often"]:
        assert each["has more"] == [True] * 3 + [False] * (STEPS - 3)


def test_weights_that_an_agent_has_swapped_in_are_not_taken_for_steps(results, expected):
    assert torch.equal(results["with_other_weights"][0], expected["bare"])


def export_on_rank_0(rank):
    """The other agents return at once, and their processes end."""
    model, optimizer = trained(rank)
    return None if rank else look(model, optimizer)


def test_rank_0_gets_the_last_steps_of_agents_that_exit_on_zeromq(expected):
    assert torch.equal(launch(export_on_rank_0, N, environment=ZEROMQ)[0], expected["latest"])


def test_after_a_death_the_survivors_get_the_shared_model_as_it_is(expected):
    for found in launch(after_a_death, N)[:2]:
        assert torch.equal(found, expected["bare"])
