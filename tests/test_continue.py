"""on_failure="continue", with faults injected at a given (rank, step) or from outside."""

import os
import signal
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import actc_torch as actc
from actc_torch.cluster.process_group import ProcessGroup
from actc_torch.engine.state import AgentState
from tests.harness import Agents, flat, spread, succeeded, wait_until
from tests.problems import DIRECTED, idle, loss_at, small_model, train, wrapped
from tests.transport import libuv
from tests.transport.test_collectives import both_transports
from tests.transport.test_failures import die_in_mid_message

OPTIONS = {"on_failure": "continue", "timeout": 3}


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def lose_one(rank, victim, folder, options):
    model = small_model()
    optimizer = wrapped(model, log_dir=folder, **OPTIONS | options)
    for step in range(40):
        if (rank, step) == (victim, 11):
            die()
        train(model, optimizer, rank, [step])
        if step % 7 == 6:
            with optimizer.averaged(model):
                mean = flat(model)
    actc.save_checkpoint(folder, model, optimizer)
    train(model, optimizer, rank, range(rank * 3))
    optimizer.join()
    idle(optimizer, 400)
    optimizer.close()
    return optimizer.members, optimizer.topology.size, mean, flat(model)


@pytest.mark.parametrize(
    ("victim", "own_store", "options"),
    [
        (0, True, {}),
        (2, False, {"overlap": True, "local_steps": 2, "compressor": "eden:2"}),
        (1, True, {"error_feedback": True, "topology": actc.Topology.from_family("ring", 4)}),
    ],
)
def test_survivors_of_a_kill_go_on_with_all_collective_calls(tmp_path, victim, own_store, options):
    survivors = [rank for rank in range(4) if rank != victim]
    with Agents(lose_one, 4, victim, tmp_path, options, own_store=own_store) as agents:
        members, sizes, means, ends = zip(*succeeded(agents.results(survivors)), strict=True)
    assert members == (survivors,) * 3 and sizes == (3,) * 3
    assert spread(means) < 1e-12 and spread(ends) < 1e-4
    assert len(list(tmp_path.glob("step-*/*.ckpt"))) == 3
    events = EventAccumulator(str(tmp_path / "agent-3")).Reload()
    counts = [event.value for event in events.Scalars("network/agents")]
    assert (counts[0], counts[-1]) == (4, 3)


@both_transports
def test_survivors_of_a_kill_in_mid_message_lose_no_step(rules):
    with Agents(die_in_mid_message, 4, OPTIONS, own_store=True, environment=rules) as agents:
        for members, values in succeeded(agents.results([0, 2, 3])):
            assert members == [0, 2, 3]
            torch.testing.assert_close(values, torch.full((2,), 4.0), rtol=0, atol=0.7)


def die_inside(rank, gathers):
    """Agent 1 dies between two sends of a gather, so some peers get its part and some do not."""
    model = small_model()
    optimizer = wrapped(model, **OPTIONS)
    train(model, optimizer, rank, range(3))
    if rank == 1:
        sends, isend = iter(range(2 * gathers + 1)), ProcessGroup.isend
        ProcessGroup.isend = lambda *a: (
            isend(*a) if next(sends, None) is not None else (time.sleep(0.5), die())
        )
    with optimizer.averaged(model):
        mean = flat(model)
    train(model, optimizer, rank, range(3, 9))
    return optimizer.gather(optimizer.steps), mean


@pytest.mark.parametrize("gathers", [0, 1], ids=["opening", "closing"])
def test_a_death_inside_a_collective_call_leaves_the_survivors_in_step(gathers):
    with Agents(die_inside, 4, gathers, own_store=True) as agents:
        steps, means = zip(*succeeded(agents.results([0, 2, 3])), strict=True)
    assert steps[0] == {0: 9, 2: 9, 3: 9} and spread(means) < 1e-12


def run_until_told(rank, folder, seed=0, options=None):
    """Trains until the file `stop` appears, and shows its members in a file."""
    model = small_model(seed)
    options = OPTIONS | (options or {})
    optimizer = wrapped(model, **options)
    first_loss = loss_at(model, 9, 0).item()
    while not optimizer.should_stop:
        train(model, optimizer, rank, [optimizer.steps])
        if optimizer.steps % 10 == 0:
            show_members(folder, optimizer)
            with optimizer.averaged(model):
                time.sleep(0.01)
        if rank == 0 and (folder / "stop").exists():
            optimizer.request_stop()
    steps = optimizer.gather(optimizer.steps)
    idle(optimizer, 500 * options.get("local_steps", 1))  # agreement takes rounds, not steps
    return steps, flat(model), first_loss


def show_members(folder, optimizer):
    """For `await_members`, which must never read half a file."""
    (draft := folder / f"{optimizer.rank}.new").write_text(f"{optimizer.members}")
    draft.replace(folder / str(optimizer.rank))


def await_members(folder, members):
    def shown():
        files = [folder / str(rank) for rank in members]
        return all(file.exists() and file.read_text() == str(members) for file in files)

    for file in folder.glob("?"):
        file.unlink()
    wait_until(shown)


def finish(agents, folder):
    (folder / "stop").touch()
    steps, ends, first_losses = zip(*succeeded(agents.results()), strict=True)
    assert len(steps[0]) == agents.count and len(set(steps[0].values())) == 1
    assert spread(ends) < 1e-4
    return first_losses


@pytest.mark.parametrize("own_store", [True, False])
def test_a_restarted_agent_rejoins_with_live_parameters(tmp_path, own_store):
    options = {"local_steps": 3, "overlap": True} if own_store else {}
    with Agents(run_until_told, 4, tmp_path, 0, options, own_store=own_store) as agents:
        await_members(tmp_path, [0, 1, 2, 3])
        agents.signal(2, signal.SIGKILL)
        await_members(tmp_path, [0, 1, 3])
        agents.environment = {"TORCHELASTIC_RESTART_COUNT": "1"}  # torchrun counts for each node
        agents.start(2, tmp_path, 5, options | {"compressor": "qsgd:3"})
        assert agents.result(2).matches(actc.MismatchError, "compressor")
        agents.start(2, tmp_path, 5, options)
        await_members(tmp_path, [0, 1, 2, 3])
        first_losses = finish(agents, tmp_path)
    assert first_losses[2] < 0.2 * first_losses[0]


def test_a_frozen_agent_is_dropped_and_rejoins_on_waking(tmp_path):
    with Agents(run_until_told, 4, tmp_path, own_store=True, environment=libuv.RULES) as agents:
        await_members(tmp_path, [0, 1, 2, 3])
        agents.signal(1, signal.SIGSTOP)
        await_members(tmp_path, [0, 2, 3])
        agents.signal(1, signal.SIGCONT)
        await_members(tmp_path, [0, 1, 2, 3])
        finish(agents, tmp_path)


def dawdle(rank):
    model = small_model()
    optimizer = wrapped(model, on_failure="continue", timeout=1.5)
    for step in range(10):
        time.sleep(5 * ((rank, step) == (1, 4)))
        train(model, optimizer, rank, [step])
    return optimizer.stats()["regroupings"]


def test_a_slow_agent_is_not_a_dead_one():
    with Agents(dawdle, 3, own_store=True) as agents:
        assert succeeded(agents.results()) == [0, 0, 0]


def split_graph(rank, folder):
    model = small_model()
    optimizer = wrapped(model, topology=actc.Topology(DIRECTED), **OPTIONS)
    try:
        for step in range(40):
            if (rank, step) == (3, 6):
                die()
            train(model, optimizer, rank, [step])
    except actc.GraphSplitError:
        actc.save_checkpoint(folder, model, optimizer)
        raise


def resume(rank, folder):
    model = small_model()
    optimizer = wrapped(model, topology=actc.Topology(DIRECTED))
    step = actc.load_checkpoint(folder, model, optimizer).step
    idle(optimizer)
    return step, flat(model)


def test_a_split_graph_stops_with_a_checkpoint_that_resumes(tmp_path):
    with Agents(split_graph, 5, tmp_path, own_store=True) as agents:
        for failure in agents.results([0, 1, 2, 4]):
            assert failure.matches(actc.GraphSplitError, "Without agents [3] the graph is split")
    with Agents(resume, 5, tmp_path) as agents:
        steps, ends = zip(*succeeded(agents.results()), strict=True)
    assert len(set(steps)) == 1 and steps[0] > 5 and spread(ends) < 1e-4


def test_without_the_store_training_goes_on_until_an_agent_fails(tmp_path):
    with Agents(run_until_told, 3, tmp_path, 0, {"timeout": 1.5}, own_store=True) as agents:
        await_members(tmp_path, [0, 1, 2])
        agents.store = None
        time.sleep(2)
        await_members(tmp_path, [0, 1, 2])
        agents.signal(2, signal.SIGKILL)
        for failure in agents.results([0, 1]):
            assert failure.matches(actc.MembershipError, "store")


def stumble_on_entry(rank, folder, stumbling):
    """A newcomer fails just after the others have taken it in, as they go on to gather()."""
    if stumbling:
        restart = AgentState.restart

        def once(*arguments):
            AgentState.restart = restart
            restart(*arguments)
            time.sleep(1)
            raise actc.PeerError("injected")

        AgentState.restart = once
    model = small_model()
    optimizer = wrapped(model, **OPTIONS)
    while not any(optimizer.gather((folder / "stop").exists()).values()):
        train(model, optimizer, rank, [optimizer.steps])
        show_members(folder, optimizer)
    return optimizer.steps


def test_a_second_failure_during_a_rejoin_is_survived(tmp_path):
    with Agents(stumble_on_entry, 3, tmp_path, False, own_store=True) as agents:
        await_members(tmp_path, [0, 1, 2])
        agents.signal(1, signal.SIGKILL)
        await_members(tmp_path, [0, 2])
        agents.start(1, tmp_path, True)
        await_members(tmp_path, [0, 1, 2])
        (tmp_path / "stop").touch()
        assert len(set(succeeded(agents.results()))) == 1
