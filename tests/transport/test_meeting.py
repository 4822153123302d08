"""Who gets into a run: names, secrets, stale keys and slow connections."""

import json
import os
import signal
import socket
import threading
import time
from pathlib import Path

import pytest
import torch

import actc_torch as actc
from actc_torch.backends.numba import backend
from actc_torch.transport import secret
from actc_torch.transport.addresses import parse_address
from actc_torch.transport.control import ControlConnection, SecretError, reach
from actc_torch.transport.gloo import groups
from actc_torch.transport.gloo.pool import ConnectionPool
from actc_torch.transport.listener import Listener
from tests.harness import Agents, attempt, flat, launch, outcomes, succeeded, wait_until
from tests.problems import small_model, train, wrapped
from tests.test_continue import await_members, finish, run_until_told

SECRET = {"ACTC_SECRET": "correct horse"}
both_modes = pytest.mark.parametrize("mode", ["raise", "continue"])


def sharing(agents, function, count, *arguments, **environment):
    """Other agents at the same store."""
    others = Agents(function, count, *arguments, own_store=True, environment=environment)
    others.store = agents.store
    return others


def train_briefly(rank, mode, seed=0, timeout=20):
    model = small_model(seed)
    optimizer = wrapped(model, on_failure=mode, timeout=timeout)
    train(model, optimizer, rank, range(3))
    seeds = optimizer.gather(seed)
    optimizer.close()
    return seeds


@both_modes
def test_runs_of_any_size_follow_each_other_on_one_store_and_leave_no_key(mode):
    with Agents(train_briefly, 3, mode, own_store=True) as first:
        empty = 1  # the store's own
        assert succeeded(first.results())[0] == {0: 0, 1: 0, 2: 0}
        wait_until(lambda: first.store.num_keys() <= empty, 5)
        for count in (2, 3):
            with sharing(first, train_briefly, count, mode, 7) as later:
                assert succeeded(later.results())[0] == dict.fromkeys(range(count), 7)
        wait_until(lambda: first.store.num_keys() <= empty, 5)


def test_a_run_follows_one_that_was_killed(tmp_path):
    with Agents(run_until_told, 3, tmp_path, own_store=True) as killed:
        await_members(tmp_path, [0, 1, 2])
        for rank in range(3):
            killed.signal(rank, signal.SIGKILL)
        for count in (2, 3):
            with sharing(killed, train_briefly, count, "continue") as later:
                assert len(succeeded(later.results())[0]) == count


@both_modes
def test_jobs_and_strangers_at_one_store_leave_a_running_one_alone(tmp_path, mode):
    options = {"on_failure": mode, "timeout": 20}
    with Agents(run_until_told, 2, tmp_path, 0, options, own_store=True, environment=SECRET) as run:
        await_members(tmp_path, [0, 1])
        with (
            sharing(run, train_briefly, 2, mode, 1, ACTC_RUN="other", **SECRET) as named,
            sharing(run, train_briefly, 3, mode, 2, **SECRET) as larger,
            sharing(run, train_briefly, 2, mode, 3, **SECRET) as nameless,
        ):
            assert succeeded(named.results()) == [{0: 1, 1: 1}] * 2
            assert succeeded(larger.results())[0] == {0: 2, 1: 2, 2: 2}
            for failure in nameless.results():
                assert failure.matches(actc.MembershipError, "Another process is agent", "ACTC_RUN")
        for word in ("wrong", ""):
            stranger = sharing(run, train_briefly, 2, mode, ACTC_SECRET=word)
            stranger.start(1)
            assert stranger.result(1).matches(actc.MembershipError, "turned away", "ACTC_SECRET")
        await_members(tmp_path, [0, 1])
        finish(run, tmp_path)


def try_to_rejoin(rank):
    model = small_model(9)
    before = flat(model)
    return attempt(wrapped, model, on_failure="continue", timeout=20), before.equal(flat(model))


def test_an_empty_place_goes_only_to_one_with_the_secret(tmp_path):
    with Agents(run_until_told, 3, tmp_path, own_store=True, environment=SECRET) as run:
        await_members(tmp_path, [0, 1, 2])
        run.signal(0, signal.SIGKILL)
        await_members(tmp_path, [1, 2])
        (stranger := sharing(run, try_to_rejoin, 3, ACTC_SECRET="wrong")).start(0)
        outcome, is_untouched = stranger.result(0)
        assert outcome.failed(actc.MembershipError, "turned away") and is_untouched
        await_members(tmp_path, [1, 2])
        run.start(0)
        await_members(tmp_path, [0, 1, 2])
        finish(run, tmp_path)


def test_a_door_answers_only_with_the_secret_and_never_to_a_replay():
    requests = []
    door = Listener("127.0.0.1", 0, "key", lambda line, it: (requests.append(it), line.send("in")))
    address = "127.0.0.1", door.port
    try:
        with ControlConnection(reach(address, 5), 5) as line, pytest.raises(SecretError):
            line.ask("other", {"from": "a stranger"})
        written = []
        with ControlConnection(reach(address, 5), 5) as line:
            write = line._write
            line._write = lambda data: (written.append(data + b"\n"), write(data))
            assert line.ask("key", {"from": "a member"}) == "in"
        for data in (b"".join(written), b"GET / HTTP/1.1\r\n\r\n", b"\xff" * 300 + b"\n"):
            with socket.create_connection(address, 5) as replay:
                replay.sendall(data)
                assert b'"in"' not in replay.makefile("rb").read()
    finally:
        door.close()
    assert requests == [{"from": "a member"}]


def test_a_signature_holds_for_one_key_one_place_and_one_value():
    sealed = secret.seal("key", "here", {"a": 1})
    assert secret.unseal("key", "here", sealed) == {"a": 1}
    forged = sealed.replace(json.dumps({"a": 1}).encode(), b'{"a": 2}')
    for arguments in (("other", "here", sealed), ("key", "there", sealed), ("key", "here", forged)):
        with pytest.raises(ValueError, match="signature"):
            secret.unseal(*arguments)


def take_the_gloo_connection(rank):
    """Agent 1 passes the door, but what then connects to gloo's port knows another key."""
    if rank == 1:
        pair = groups.Devices.pair
        groups.Devices.pair = lambda self, line: (pair(self, line), setattr(line, "key", "?"))[0]
    wrapped(small_model(), timeout=2)


def test_the_gloo_connection_itself_has_to_show_the_secret():
    first, second = outcomes(take_the_gloo_connection, 2, environment=SECRET)
    assert first.matches(actc.PeerError, "could not connect to agent 1")
    assert second.matches(actc.PeerError)


def connect_slowly(rank, seconds, timeout):
    take_call = ConnectionPool.take_call
    ConnectionPool.take_call = lambda *arguments: (time.sleep(seconds), take_call(*arguments))
    outcome = attempt(lambda: train_briefly(rank, "continue", timeout=timeout))
    time.sleep(max(seconds - timeout, 0) + 0.5)
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    return outcome, threading.active_count(), [name for name in names if "gloo" in name]


def test_connecting_may_take_all_of_the_timeout_and_no_more():
    with (
        Agents(connect_slowly, 3, 11, 40, own_store=True) as patient,
        Agents(connect_slowly, 6, 4, 2, own_store=True) as hasty,
    ):
        for outcome, threads, of_gloo in succeeded(hasty.results()):
            assert outcome.failed(actc.MembershipError, "connect", "only with all its agents")
            assert (threads, of_gloo) == (1, [])
        assert all(len(outcome.value) == 3 for outcome, _, _ in succeeded(patient.results()))


def fail_during_the_start(rank):
    if rank == 2:
        actc.engine.state.AgentState.open = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    train_briefly(rank, "continue", timeout=2)


def test_a_first_start_without_everyone_is_an_error_for_all():
    for failure in outcomes(fail_during_the_start, 3, own_store=True)[:2]:
        assert failure.matches(actc.MembershipError, "Agents [2]", "only with all its agents")


def differ_in_one_way(rank):
    results = {}
    rows, system = backend.as_rows, groups.system
    if rank == 1:  # as if old machine code drew other signs
        backend.as_rows = lambda messages: rows(messages) + [0, 0, 1, 0]  # noqa: RUF005
    results["kernel"] = attempt(actc.ACTCCommunicator, [torch.zeros(9)], compressor="eden:1")
    backend.as_rows = rows
    groups.system = lambda: "macOS" if rank else "Linux"
    results["system"] = attempt(actc.ACTCCommunicator, [torch.zeros(9)], timeout=2)
    groups.system = system
    return results


def test_agents_that_decode_or_connect_differently_are_refused():
    agents = launch(differ_in_one_way, 2)
    for each in agents:
        assert each["kernel"].failed(actc.MismatchError, "Ranks [1] decode", "Numba's cache")
    assert agents[1]["system"].failed(actc.MismatchError, "Linux and another macOS")
    assert agents[0]["system"].failed(actc.PeerError, "agent 1")


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a:1", ("a", 1)), ("a", ("a", 9)), ("[::1]:2", ("::1", 2)), ("::1", ("::1", 9))],
)
def test_addresses_are_read_with_and_without_a_port(text, expected):
    assert parse_address(text, 9) == expected
