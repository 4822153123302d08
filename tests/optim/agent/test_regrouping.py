"""With on_failure="continue", the survivors of a failure regroup and go on."""

import signal
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import actc_torch as actc
from actc_torch.cluster.process_group import ProcessGroup
from actc_torch.gossip.channel import Channel
from tests.elastic import OPTIONS, PATIENT, await_members, die, run_until_told
from tests.harness import Agents, flat, launch, on_both_engines, spread, succeeded
from tests.problems import DIRECTED, idle_until_agreed, small_model, train, wrapped
from tests.transport import libuv

#: The victim, whether the agents have a store of their own, and their options.
KILLS = {
    "rank 0": (0, True, {}),
    "overlap": (2, False, {"overlap": True, "local_steps": 2, "compressor": "eden:2"}),
    "given graph": (
        1,
        True,
        {"error_feedback": True, "topology": actc.Topology.from_family("ring", 4)},
    ),
}
TRANSPORTS = {"tcp": {}, "libuv": libuv.RULES}
GATHERS = {"opening": 0, "closing": 1}


def lose_one(rank, victim, folder, options):
    model = small_model()
    optimizer = wrapped(model, log_dir=folder, **PATIENT | options)
    for step in range(21):
        if (rank, step) == (victim, 11):
            die()
        train(model, optimizer, rank, [step])
        if step % 7 == 6:
            with optimizer.averaged(model):
                mean = flat(model)
    actc.save_checkpoint(folder, model, optimizer)
    train(model, optimizer, rank, range(rank * 3))
    optimizer.join()
    idle_until_agreed(optimizer, 1e-4, 400)
    optimizer.close()
    return optimizer.members, optimizer.topology.size, mean, flat(model)


def kill_between_steps(folder, victim, own_store, options):
    with Agents(lose_one, 4, victim, folder, options, own_store=own_store) as agents:
        return folder, succeeded(agents.results(rank for rank in range(4) if rank != victim))


def survivors_of_agent_1(folder, function, environment, *arguments):
    with Agents(function, 4, *arguments, own_store=True, environment=environment) as agents:
        return succeeded(agents.results([0, 2, 3]))


def die_in_mid_message(rank):
    w = torch.zeros(2**22)
    communicator = actc.ACTCCommunicator([w], compressor="none", **PATIENT)
    communicator.step()
    if rank == 1:
        send = Channel.send
        # 8 MB do not fit the socket's buffer, so most of the message is still unsent.
        Channel.send = lambda *arguments: (send(*arguments), die())
    for _ in range(4):
        w += 1
        communicator.step()
    return communicator.members, w[[0, -1]]


def die_inside(rank, gathers):
    """Agent 1 dies between two sends of a gather, so some peers get its part and some do not."""
    model = small_model()
    optimizer = wrapped(model, **PATIENT)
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


def pause_for_three_timeouts(rank):
    model = small_model()
    optimizer = wrapped(model, **PATIENT)
    for step in range(10):
        time.sleep((3 * PATIENT["timeout"] + 1) * ((rank, step) == (1, 4)))
        train(model, optimizer, rank, [step])
    return optimizer.stats()["regroupings"]


def with_a_slow_agent(folder):
    return launch(pause_for_three_timeouts, 3, own_store=True)


def split_graph(rank, folder):
    model = small_model()
    optimizer = wrapped(model, topology=actc.Topology(DIRECTED), **PATIENT)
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
    idle_until_agreed(optimizer, 1e-4, 60)
    return step, flat(model)


def split_and_resume(folder):
    with Agents(split_graph, 5, folder, own_store=True) as agents:
        failures = agents.results([0, 1, 2, 4])
    return failures, launch(resume, 5, folder)


def lose_the_store_and_then_an_agent(folder):
    with Agents(run_until_told, 3, folder, own_store=True) as agents:
        await_members(folder, [0, 1, 2])
        agents.store = None
        time.sleep(OPTIONS["timeout"] + 1)
        await_members(folder, [0, 1, 2])
        agents.signal(2, signal.SIGKILL)
        return agents.results([0, 1])


SCENARIOS = {
    "slow": (with_a_slow_agent,),
    "no store": (lose_the_store_and_then_an_agent,),
    "split": (split_and_resume,),
    **{name: (kill_between_steps, *case) for name, case in KILLS.items()},
    **{
        name: (survivors_of_agent_1, die_in_mid_message, rules)
        for name, rules in TRANSPORTS.items()
    },
    **{name: (survivors_of_agent_1, die_inside, {}, count) for name, count in GATHERS.items()},
}
#: These need gloo, or differ from another scenario only in what lies above the engine.
GLOO_ONLY = ("no store", "libuv", "given graph", "split")


@pytest.fixture(scope="module")
def by_engine(tmp_path_factory):
    return on_both_engines(SCENARIOS, tmp_path_factory.mktemp("regrouping"), GLOO_ONLY)


@pytest.fixture
def results(by_engine, engine):
    return by_engine[engine]


@pytest.mark.parametrize(
    ("engine", "name"), [*(("gloo", k) for k in KILLS), ("zeromq", "rank 0"), ("zeromq", "overlap")]
)
def test_survivors_of_a_kill_go_on_with_all_collective_calls(results, name):
    survivors = [rank for rank in range(4) if rank != KILLS[name][0]]
    folder, agents = results[name].value
    members, sizes, means, ends = zip(*agents, strict=True)
    assert members == (survivors,) * 3 and sizes == (3,) * 3
    assert spread(means) < 1e-12 and spread(ends) < 1e-4
    assert len(list(folder.glob("step-*/*.ckpt"))) == 3
    events = EventAccumulator(str(folder / "agent-3")).Reload()
    counts = [event.value for event in events.Scalars("network/agents")]
    assert (counts[0], counts[-1]) == (4, 3)


@pytest.mark.parametrize(
    ("name", "transport"), [*(("gloo", t) for t in TRANSPORTS), ("zeromq", "tcp")]
)
def test_survivors_of_a_kill_in_mid_message_lose_no_step(by_engine, name, transport):
    for members, values in by_engine[name][transport].value:
        assert members == [0, 2, 3]
        torch.testing.assert_close(values, torch.full((2,), 4.0), rtol=0, atol=0.7)


@pytest.mark.parametrize("gather", GATHERS)
def test_a_death_inside_a_collective_call_leaves_the_survivors_in_step(results, gather):
    steps, means = zip(*results[gather].value, strict=True)
    assert steps[0] == {0: 9, 2: 9, 3: 9} and spread(means) < 1e-12


def test_a_slow_agent_is_not_a_dead_one(results):
    assert results["slow"].value == [0, 0, 0]


def test_a_split_graph_stops_with_a_checkpoint_that_resumes(by_engine):
    failures, resumed = by_engine["gloo"]["split"].value
    for failure in failures:
        assert failure.matches(actc.GraphSplitError, "Without agents [3] the graph is split")
    steps, ends = zip(*resumed, strict=True)
    assert len(set(steps)) == 1 and steps[0] > 5 and spread(ends) < 1e-4


def test_without_the_store_training_goes_on_until_an_agent_fails(by_engine):
    for failure in by_engine["gloo"]["no store"].value:
        assert failure.matches(actc.MembershipError, "store")
