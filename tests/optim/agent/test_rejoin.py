"""With on_failure="continue", a restarted or frozen agent is taken back."""

import signal
import time

import pytest
import torch

import actc_torch as actc
from actc_torch.optim.agent import regrouping
from tests.elastic import (
    PATIENT,
    await_members,
    finish,
    lose_and_restart,
    run_until_told,
    show_members,
    steps_until_told,
)
from tests.harness import Agents, flat, on_both_engines, spread
from tests.problems import small_model, train, untuned, wrapped
from tests.transport import libuv


def restart_with_another_seed(folder, own_store, options):
    """First with another compressor, which is refused."""
    options = PATIENT | options
    with Agents(run_until_told, 3, folder, 0, options, 60, own_store=own_store) as agents:
        await_members(folder, [0, 1, 2])
        agents.signal(2, signal.SIGKILL)
        await_members(folder, [0, 1])
        agents.environment = {"TORCHELASTIC_RESTART_COUNT": "1"}  # torchrun counts for each node
        agents.start(2, folder, 5, options | {"compressor": "qsgd:3"})
        refusal = agents.result(2)
        agents.start(2, folder, 5, options)
        await_members(folder, [0, 1, 2])
        return refusal, finish(agents, folder)


def freeze_and_wake(folder):
    how = {"own_store": True, "environment": libuv.RULES}
    with Agents(run_until_told, 3, folder, 0, PATIENT, **how) as agents:
        await_members(folder, [0, 1, 2])
        agents.signal(1, signal.SIGSTOP)
        await_members(folder, [0, 2])
        agents.signal(1, signal.SIGCONT)
        await_members(folder, [0, 1, 2])
        return finish(agents, folder)


def fail_on_entry(rank, folder):
    """A newcomer fails just after the others have taken it in, as they go on to gather()."""
    if (started := folder / f"started-{rank}").exists():
        restart = regrouping.start_after_regrouping

        def once(*arguments, **options):
            regrouping.start_after_regrouping = restart
            restart(*arguments, **options)
            time.sleep(1)
            (folder / "injected").touch()
            raise actc.PeerError("injected")

        regrouping.start_after_regrouping = once
    started.touch()
    model = small_model()
    optimizer = wrapped(model, **PATIENT)
    while not any(optimizer.gather((folder / "stop").exists()).values()):
        train(model, optimizer, rank, [optimizer.steps])
        show_members(folder, optimizer)
    return optimizer.steps, (folder / "injected").exists()


def unfreeze_for_one_step(rank, folder):
    model = small_model()
    model[0].requires_grad_(False)
    optimizer = untuned(torch.optim.SGD(model.parameters(), lr=0.05), model, **PATIENT)
    for step in steps_until_told(optimizer, folder):
        model[0].requires_grad_(step == 2)
        train(model, optimizer, rank, [step])
        if optimizer.steps >= 20:
            show_members(folder, optimizer)
    return len(optimizer.communicator.tensors), flat(model)


SCENARIOS = {
    "own store": (restart_with_another_seed, True, {"local_steps": 3, "overlap": True}),
    "torchrun's store": (restart_with_another_seed, False, {}),
    "frozen": (freeze_and_wake,),
    "second failure": (lose_and_restart, fail_on_entry, 3, 1),
    "unfrozen": (lose_and_restart, unfreeze_for_one_step, 3, 1),
}


@pytest.fixture(scope="module")
def by_engine(tmp_path_factory):
    return on_both_engines(
        SCENARIOS, tmp_path_factory.mktemp("rejoin"), gloo_only=["torchrun's store"]
    )


@pytest.fixture
def results(by_engine, engine):
    return by_engine[engine]


@pytest.mark.parametrize(
    ("name", "store"),
    [("gloo", "own store"), ("gloo", "torchrun's store"), ("zeromq", "own store")],
)
def test_a_restarted_agent_rejoins_with_live_parameters(by_engine, name, store):
    refusal, first_losses = by_engine[name][store].value
    assert refusal.matches(actc.MismatchError, "compressor")
    assert first_losses[2] < 0.2 * first_losses[0]


def test_a_frozen_agent_is_dropped_and_rejoins_on_waking(results):
    assert len(results["frozen"].value) == 3


def test_a_second_failure_during_a_rejoin_is_survived(results):
    steps, was_injected = zip(*results["second failure"].value, strict=True)
    assert len(set(steps)) == 1 and all(was_injected)


def test_an_agent_rejoins_a_network_that_has_unfrozen_more_than_it(results):
    counts, ends = zip(*results["unfrozen"].value, strict=True)
    assert counts == (4, 4, 4) and spread(ends) < 1e-4
