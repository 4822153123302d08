"""With on_failure="raise", every agent ends with an error that names the one that failed."""

import os
import signal
import time

import pytest
import torch

import actc_torch as actc
from actc_torch.gossip.channel import Channel
from tests.harness import ZEROMQ, Agents, outcomes
from tests.problems import small_model, train, wrapped
from tests.transport import libuv
from tests.transport.agents import all_transports, both_engines, group_of, shorten_timeout


def fail_at_step_five(rank, victim, number, timeout):
    model = small_model()
    optimizer = wrapped(model, timeout=600)
    train(model, optimizer, rank, range(5))
    shorten_timeout(timeout)
    if rank == victim:
        os.kill(os.getpid(), number)
    train(model, optimizer, rank, range(5, 50))


@pytest.mark.parametrize(("number", "timeout"), [(signal.SIGKILL, 600), (signal.SIGSTOP, 2)])
@pytest.mark.parametrize(
    ("victim", "rules"), [(0, {}), (2, libuv.RULES), (0, ZEROMQ)], ids=["tcp", "libuv", "zeromq"]
)
def test_a_dead_or_frozen_agent_is_named_and_everyone_exits(victim, rules, number, timeout):
    with Agents(fail_at_step_five, 4, victim, number, timeout, environment=rules) as agents:
        failures = {rank: agents.result(rank) for rank in range(4) if rank != victim}
    assert all(failure.matches(actc.PeerError, "gent") for failure in failures.values())
    assert failures[victim + 1].matches(actc.PeerError, f"agent {victim}")


def die_in_mid_message(rank, options):
    w = torch.zeros(2**22)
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


@all_transports
def test_a_death_in_mid_message_is_seen_long_before_the_timeout(rules):
    first, _, last = outcomes(die_in_mid_message, 3, {"timeout": 600}, environment=rules)
    assert first.matches(actc.PeerError) and last.matches(actc.PeerError, "agent 1")


def stay_out_of_a_gather(rank):
    optimizer = wrapped(small_model())
    optimizer.gather()
    shorten_timeout(2)
    if rank == 1:  # it gives up first, and is slow to say why
        kind = type(group_of(optimizer)._network.transport)
        close = kind.close
        kind.close = lambda *arguments: (time.sleep(1), close(*arguments))
    else:
        time.sleep(0.3)
    return time.sleep(6) if rank == 2 else optimizer.gather(rank)


@both_engines
def test_an_agent_that_holds_up_a_collective_call_is_named_by_those_far_from_it(rules):
    failures = outcomes(stay_out_of_a_gather, 6, environment=rules)
    assert all(each.matches(actc.PeerError, "agent 2") for each in failures[:2] + failures[3:])


def poisoned_on_a_directed_ring(rank):
    w = torch.zeros(8)
    communicator = actc.ACTCCommunicator([w], topology="directed-ring")
    communicator.step()
    if rank == 0:
        w.fill_(float("nan"))
    for _ in range(10):
        communicator.step()


@all_transports
def test_the_cause_of_a_failure_reaches_agents_that_only_send_to_the_culprit(rules):
    # The ring is too long for the news to come round before the culprit's senders notice.
    for failure in outcomes(poisoned_on_a_directed_ring, 6, environment=rules):
        assert failure.matches(actc.NonFiniteError, "agent 0 in round 2")
