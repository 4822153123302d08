"""Gathering, broadcasting and summing over pairwise links, under both transports' rules."""

import threading
import time

import psutil
import pytest
import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.transport.frames import Frame
from actc_torch.transport.gloo import connection
from tests.harness import attempt, flat, launch, outcomes
from tests.problems import small_model, train, wrapped
from tests.transport import libuv

SIZES = [1, 3, 7, 1000, 2**18 + 5, 2**21]
both_transports = pytest.mark.parametrize("rules", [{}, libuv.RULES], ids=["tcp", "libuv"])


def mesh_of(agent):
    return getattr(agent, "communicator", agent)._network.mesh


def report_of(rank):
    return {"same": "x" * 5000, "own": torch.rand(300 * rank, generator=seeded(rank)).tolist()}


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def use_each(rank):
    communicator = actc.ACTCCommunicator([torch.zeros(4)])
    mesh, sums = mesh_of(communicator), []
    for size in SIZES:
        for dtype in (torch.float32, torch.float64):
            ours = torch.randn(size, generator=seeded(rank), dtype=dtype)
            dist.all_reduce(gloos := ours.clone())
            mesh.sum(ours, "a test")
            sums.append(torch.equal(ours, gloos))
    data = bytes(range(256)) * 9000
    heard = communicator.broadcast(data if rank == 1 else None, 1)
    return sums, communicator.gather(report_of(rank)), heard == data


@pytest.mark.parametrize(
    ("agents", "rules"), [(2, {}), (3, libuv.RULES), (5, {}), (6, libuv.RULES)]
)
def test_sums_have_the_bits_of_gloos_own_and_everyone_hears_everything(agents, rules):
    for sums, reports, has_heard in launch(use_each, agents, environment=rules):
        assert all(sums) and has_heard
        assert reports == {rank: report_of(rank) for rank in range(agents)}


def damage_in(rank, call):
    """Agent 1's next large message outside a round is damaged after it has been sealed."""
    seal = Frame.seal

    def seal_and_damage(frame, header):
        seal(frame, header)
        if rank == 1 and len(frame.payload) > 3000 and not header.round:
            frame.payload[2000] ^= 4

    w = torch.randn(20_000, generator=seeded(rank))
    communicator = actc.ACTCCommunicator([w], "complete", init="local", timeout=20)
    before, Frame.seal = w.clone(), seal_and_damage
    try:
        call(communicator, w)
    finally:
        Frame.seal = seal
        assert rank == 1 or call is start_from_rank_0 or torch.equal(w, before)


def average(communicator, w):
    with communicator.averaged():
        pass


def start_from_rank_0(communicator, w):
    actc.ACTCCommunicator([w])


CALLS = {
    "averaged()": average,
    "resync()": lambda communicator, w: communicator.resync(),
    "broadcast()": lambda communicator, w: communicator.broadcast(bytes(9000), 1),
    "gather()": lambda communicator, w: communicator.gather(w.tolist()),
    "the start": start_from_rank_0,
}


def damage_each(rank):
    return {name: attempt(damage_in, rank, call) for name, call in CALLS.items()}


def test_damage_outside_a_round_is_found_and_named():
    agents = launch(damage_each, 3)
    for name in CALLS:
        assert all(each[name].failed(actc.MessageError, "agent 1") for each in agents)
        assert any(
            f"{name} has damaged content" in str(each[name].outcome.error) for each in agents
        )


def idle_for_a_while(rank):
    connection.PING_SECONDS = 0.1
    model = small_model()
    optimizer = wrapped(model)
    links, seen = mesh_of(optimizer).switchboard.links, {}
    for _ in range(30):
        time.sleep(0.05)
        for peer, each in links.items():
            answered = [pair for pair in list(each._pings) if pair[0].tensor.item()]
            seen.setdefault(peer, set()).update(answered)
    held = max(len(each.pending) for each in links.values())
    train(model, optimizer, rank, range(3))
    return {peer: len(pings) for peer, pings in seen.items()}, held


@both_transports
def test_every_idle_link_carries_pings_and_none_pile_up(rules):
    for pings, held in launch(idle_for_a_while, 3, environment=rules):
        assert len(pings) == 2 and min(pings.values()) >= 3 and held < 12


def come_and_go(rank):
    """What is held after each of several optimizers, with resyncs and rounds left in flight."""
    process, held = psutil.Process(), []
    for overlap in (False, True, True, False):
        model = small_model()
        optimizer = wrapped(model, overlap=overlap)
        for step in range(4):
            train(model, optimizer, rank, [step])
            optimizer.resync()
        train(model, optimizer, rank, [4])
        pending = sum(len(each.pending) for each in mesh_of(optimizer).switchboard.links.values())
        optimizer.close()
        time.sleep(0.3)
        held.append((process.num_threads(), process.num_fds()))
    names = [thread.name for thread in threading.enumerate()]
    return held, pending, names, flat(model)


@both_transports
def test_closing_gives_back_every_thread_and_socket(rules):
    for held, pending, names, _ in launch(come_and_go, 3, environment=rules):
        assert held[-1] <= held[0] and pending < 12 and names == ["MainThread"]


def break_a_rule(rank):
    communicator = actc.ACTCCommunicator([torch.zeros(4)])
    mesh = mesh_of(communicator)
    post = mesh.irecv if rank else mesh.isend
    mesh.wait([post(torch.zeros(1 + rank), 1 - rank, 99)], "a test")
    return "done"


def test_the_stand_in_for_libuv_does_refuse_a_receive_that_is_too_large():
    assert outcomes(break_a_rule, 2, environment=libuv.RULES)[1] is None  # it has aborted
