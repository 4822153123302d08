"""Gathering, broadcasting and summing over pairwise connections, on every transport."""

import pytest
import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.transport.frames import Frame
from tests.harness import ZEROMQ, attempt, launch
from tests.transport import libuv
from tests.transport.agents import both_engines, group_of

SIZES = [1, 3, 7, 1000, 2**18 + 5, 2**21]


def report_of(rank):
    return {"same": "x" * 5000, "own": torch.rand(300 * rank, generator=seeded(rank)).tolist()}


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def use_each(rank):
    communicator = actc.ACTCCommunicator([torch.zeros(4)])
    group, sums = group_of(communicator), []
    for size in SIZES:
        for dtype in (torch.float32, torch.float64):
            ours = torch.randn(size, generator=seeded(rank), dtype=dtype)
            dist.all_reduce(gloos := ours.clone())
            group.all_reduce(ours, "a test")
            sums.append(torch.equal(ours, gloos))
    data = bytes(range(256)) * 9000
    heard = communicator.broadcast(data if rank == 1 else None, 1)
    return sums, communicator.gather(report_of(rank)), heard == data


@pytest.mark.parametrize(
    ("agents", "rules"), [(2, {}), (3, libuv.RULES), (5, {}), (6, libuv.RULES), (2, ZEROMQ)]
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


@both_engines
def test_damage_outside_a_round_is_found_and_named(rules):
    agents = launch(damage_each, 3, environment=rules)
    for name in CALLS:
        assert all(each[name].failed(actc.MessageError, "agent 1") for each in agents)
        assert any(
            f"{name} has damaged content" in str(each[name].outcome.error) for each in agents
        )
