"""The gloo connections: their pings, threads, proof of the secret, and time to connect."""

import contextlib
import os
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
import torch

import actc_torch as actc
from actc_torch.transport.gloo import connection, groups
from actc_torch.transport.gloo.pool import ConnectionPool
from tests.harness import Agents, attempt, launch, outcomes, succeeded, wait_until
from tests.problems import small_model, train, wrapped
from tests.transport import libuv
from tests.transport.agents import (
    SECRET,
    TCP_ONLY,
    both_transports,
    connections_of,
    group_of,
    train_briefly,
)


def idle_for_a_while(rank):
    connection.PING_SECONDS = 0.1
    model = small_model()
    optimizer = wrapped(model)
    connections, seen = connections_of(optimizer), {}
    enough, deadline = False, time.monotonic() + 60
    while not all(optimizer.gather(enough).values()):
        time.sleep(0.05)
        for peer, each in connections.items():
            answered = [pair for pair in list(each._pings) if pair[0].tensor.item()]
            seen.setdefault(peer, set()).update(answered)
        enough = min(map(len, seen.values())) >= 8 or time.monotonic() > deadline
    held = max(len(each.pending) for each in connections.values())
    train(model, optimizer, rank, range(3))
    return {peer: len(pings) for peer, pings in seen.items()}, held


@both_transports
def test_every_idle_connection_carries_pings_and_none_pile_up(rules):
    for pings, held in launch(idle_for_a_while, 3, environment=rules):
        assert len(pings) == 2 and min(pings.values()) >= 8 and held < 12


def come_and_go(rank):
    """What is held after each of several optimizers, with resyncs and rounds left in flight."""
    process, held = psutil.Process(), []

    def holdings():
        return process.num_threads(), process.num_fds()

    for overlap in (False, True, True, False):
        model = small_model()
        optimizer = wrapped(model, overlap=overlap)
        for step in range(4):
            train(model, optimizer, rank, [step])
            optimizer.resync()
        train(model, optimizer, rank, [4])
        pending = sum(len(each.pending) for each in connections_of(optimizer).values())
        optimizer.close()
        wait_until(lambda: threading.active_count() == 1)
        time.sleep(0.3 * (not held))  # what is still ending now would hide a leak of its size
        held.append(holdings())
    wait_until(lambda: holdings() <= held[0])  # gloo's own threads end in their own time
    return pending


@both_transports
def test_closing_gives_back_every_thread_and_socket(rules):
    assert max(launch(come_and_go, 3, environment=rules)) < 12


def break_a_rule(rank):
    communicator = actc.ACTCCommunicator([torch.zeros(4)])
    group = group_of(communicator)
    post = group.irecv if rank else group.isend
    group.wait([post(torch.zeros(1 + rank), 1 - rank, 99)], "a test")
    return "done"


def test_the_stand_in_for_libuv_does_refuse_a_receive_that_is_too_large():
    assert outcomes(break_a_rule, 2, environment=libuv.RULES)[1] is None  # it has aborted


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


def take_the_gloo_connection(rank):
    """Agent 1 is let in, but what then connects to the port of gloo knows another key."""
    if rank == 1:
        pair = groups.Devices.pair
        groups.Devices.pair = lambda self, control: (
            pair(self, control),
            setattr(control, "key", "?"),
        )[0]
    wrapped(small_model(), timeout=4)


def test_the_gloo_connection_itself_has_to_show_the_secret():
    first, second = outcomes(take_the_gloo_connection, 2, environment=SECRET)
    assert first.matches(actc.PeerError, "could not connect to agent 1")
    assert second.matches(actc.PeerError)


def connect_slowly(rank, seconds, timeout):
    accept = ConnectionPool.accept
    ConnectionPool.accept = lambda *arguments: (time.sleep(seconds), accept(*arguments))
    outcome = attempt(lambda: train_briefly(rank, "continue", timeout=timeout))
    wait_until(lambda: threading.active_count() == 1 and not threads_of_gloo())
    return outcome


def threads_of_gloo():
    with contextlib.suppress(ProcessLookupError, FileNotFoundError):
        return any("gloo" in path.read_text() for path in Path("/proc/self/task").glob("*/comm"))
    return True  # one is just ending


def test_connecting_may_take_all_of_the_timeout_and_no_more():
    with (
        Agents(connect_slowly, 3, 11, 40, own_store=True) as patient,
        Agents(connect_slowly, 6, 8, 4, own_store=True) as hasty,
    ):
        for outcome in succeeded(hasty.results()):
            assert outcome.failed(actc.MembershipError, "connect", "only with all its agents")
        assert all(len(outcome.value) == 3 for outcome in succeeded(patient.results()))
