"""on_failure="raise": every agent ends with an error that names the cause."""

import contextlib
import os
import signal
import sys
import time
from pathlib import Path

import pytest
import torch

import actc_torch as actc
from actc_torch.cluster.channel import Channel
from actc_torch.cluster.peers import Links
from actc_torch.parameters import layout
from actc_torch.transport.frames import Frame, Kind
from tests.harness import Agents, flat, launch, outcomes, succeeded
from tests.problems import small_model, train, wrapped
from tests.transport import libuv
from tests.transport.test_collectives import both_transports

TCP_ONLY = {"ACTC_TEST_LIBUV": ""}


def fail_at_step_five(rank, victim, number, timeout):
    model = small_model()
    optimizer = wrapped(model, timeout=timeout)
    train(model, optimizer, rank, range(5))
    if rank == victim:
        os.kill(os.getpid(), number)
    train(model, optimizer, rank, range(5, 50))


@pytest.mark.parametrize(("number", "timeout"), [(signal.SIGKILL, 600), (signal.SIGSTOP, 2)])
@pytest.mark.parametrize(("victim", "rules"), [(0, {}), (2, libuv.RULES)], ids=["tcp", "libuv"])
def test_a_dead_or_frozen_agent_is_named_and_everyone_exits(victim, rules, number, timeout):
    with Agents(fail_at_step_five, 4, victim, number, timeout, environment=rules) as agents:
        failures = {rank: agents.result(rank) for rank in range(4) if rank != victim}
    assert all(failure.matches(actc.PeerError, "gent") for failure in failures.values())
    assert failures[victim + 1].matches(actc.PeerError, f"agent {victim}")


def die_in_mid_message(rank, options):
    w = torch.zeros(2**23)
    communicator = actc.ACTCCommunicator([w], compressor="none", **options)
    communicator.step()
    if rank == 1:
        send = Channel.send
        # 8 MB do not fit the socket's buffer, so most of the message is still unsent.
        Channel.send = lambda *arguments: (send(*arguments), os.kill(os.getpid(), signal.SIGKILL))
    for _ in range(4):
        w += 1
        communicator.step()
    return communicator.members, w[[0, -1]]


@both_transports
def test_a_death_in_mid_message_is_seen_long_before_the_timeout(rules):
    first, _, last = outcomes(die_in_mid_message, 3, {"timeout": 600}, environment=rules)
    assert first.matches(actc.PeerError) and last.matches(actc.PeerError, "agent 1")


def stay_out_of_a_gather(rank):
    optimizer = wrapped(small_model(), timeout=2)
    if rank == 1:  # it gives up first, and is slow to say why
        close = Links.close
        Links.close = lambda *arguments: (time.sleep(1), close(*arguments))
    else:
        time.sleep(0.3)
    return time.sleep(6) if rank == 2 else optimizer.gather(rank)


def test_an_agent_that_holds_up_a_collective_call_is_named_by_those_far_from_it():
    failures = outcomes(stay_out_of_a_gather, 6)
    assert all(each.matches(actc.PeerError, "agent 2") for each in failures[:2] + failures[3:])


def absent(rank):
    if rank != 1:
        wrapped(small_model(), timeout=1)


def test_an_agent_that_never_starts_is_named():
    assert outcomes(absent, 3)[0].matches(actc.PeerError, "Agents [1] did not")


def train_briefly(rank):
    model = small_model()
    train(model, wrapped(model), rank, range(3))
    return flat(model)


def test_keys_of_an_earlier_attempt_do_no_harm():
    with Agents(train_briefly, 3) as agents:
        first = succeeded(agents.results())
        for rank in (2, 0, 1):
            agents.start(rank)
            time.sleep(0.2)
        assert torch.equal(succeeded(agents.results())[0], first[0])


def corrupt(frame, header, fault):
    if not header.round or header.kind != Kind.DATA:
        return SEAL(frame, header)
    if fault == "round":
        header = header._replace(round=header.round - 1)
    elif fault == "scale":
        frame.payload[:4] = 255
    SEAL(frame, header)
    if fault == "content":
        frame.payload[-1] ^= 1
    elif fault == "short":
        frame.tensor = frame.tensor[:-20]


SEAL = Frame.seal


def bad_messages(rank):
    messages = []
    for fault in ("round", "content", "scale", "short"):
        w = torch.zeros(600)
        communicator = actc.ACTCCommunicator([w], "complete", timeout=30)
        try:
            for step in range(9):
                if (rank, step) == (2, 3):
                    Frame.seal = lambda frame, header, f=fault: corrupt(frame, header, f)
                w += torch.randn(600)
                before = flat([w, *(communicator.state_dict()["buffers"] or [])])
                communicator.step()
                Frame.seal = SEAL
        except actc.ACTCError as error:
            Frame.seal = SEAL
            after = flat([w, *communicator._node.passes.recursion.buffers()])
            messages.append((error, torch.equal(before, after)))
    return messages


def test_a_bad_message_names_its_sender_and_changes_nothing():
    reports = launch(bad_messages, 3, environment=TCP_ONLY)[0]
    words = ["belongs to round 3", "checksum", "NaN", "wrong length"]
    for (error, untouched), word in zip(reports, words, strict=True):
        assert isinstance(error, actc.MessageError) and untouched
        assert "from agent 2 for round 4" in str(error) and word in str(error)


def bad_last_chunk(rank, overlap):
    """Which of three chunks the failed round changed, and the buffers of a state saved after it."""
    layout.CHUNK = 8192
    w = torch.zeros(3 * layout.CHUNK)
    communicator = actc.ACTCCommunicator([w], "complete", overlap=overlap, timeout=30)
    if rank == 1:
        Frame.seal = lambda frame, header: corrupt(
            frame, header, "content" if (header.round, header.chunk) == (4, 2) else None
        )
    buffers = [w, *communicator._node.passes.recursion.buffers()]
    with pytest.raises(actc.ACTCError, match="agent 1"):
        for _ in range(9):
            w += torch.randn_like(w)
            before = flat(buffers)
            communicator.step()
    changed = (flat(buffers) != before).view(3, 3, -1).any(2).any(0)
    return changed.tolist(), communicator.state_dict()["buffers"]


@pytest.mark.parametrize(
    ("overlap", "expected"), [(True, [False, False, False]), (False, [True, True, False])]
)
def test_a_bad_chunk_is_not_applied_and_with_overlap_nor_is_its_round(overlap, expected):
    assert launch(bad_last_chunk, 2, overlap)[0] == (expected, None)


def poisoned_on_a_directed_ring(rank):
    w = torch.zeros(8)
    communicator = actc.ACTCCommunicator([w], topology="directed-ring")
    communicator.step()
    if rank == 0:
        w.fill_(float("nan"))
    for _ in range(10):
        communicator.step()


@both_transports
def test_the_cause_of_a_failure_reaches_agents_that_only_send_to_the_culprit(rules):
    # The ring is too long for the news to come round before the culprit's senders notice.
    for failure in outcomes(poisoned_on_a_directed_ring, 6, environment=rules):
        assert failure.matches(actc.NonFiniteError, "agent 0 in round 2")


def scheduling(rank):
    optimizer = wrapped(small_model())
    loops, others = set(), set()
    for path in Path("/proc/self/task").iterdir():
        with contextlib.suppress(ProcessLookupError, FileNotFoundError):  # a thread that is ending
            found = loops if "tcp_loop" in (path / "comm").read_text() else others
            found.add(os.sched_getscheduler(int(path.name)))
    policies = os.sched_getscheduler(0), loops or others  # older torch does not name its threads
    optimizer.close()
    return policies


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_network_thread_yields_and_the_users_thread_is_left_alone():
    for training, network in launch(scheduling, 2, environment=TCP_ONLY):
        assert training == os.sched_getscheduler(0)
        assert os.SCHED_BATCH in network or training != os.SCHED_OTHER
