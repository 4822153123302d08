"""What a round sends, and what it refuses to send."""

import math

import pytest
import torch
from torch import nn

import actc_torch as actc
from tests.harness import flat, launch, outcomes
from tests.problems import idle, loss_at, small_model, train, wrapped


def watch_the_wire(rank):
    model = small_model()
    optimizer = wrapped(model)
    train(model, optimizer, rank, [0])
    group, calls = optimizer.communicator._coordinator.group, []
    for name in ("isend", "irecv"):

        def record(tensor, peer, tag, post=getattr(group, name)):  # noqa: B008
            calls.append((peer, len(tensor)))
            return post(tensor, peer, tag)

        setattr(group, name, record)
    before = optimizer.stats()["bytes_sent"]
    train(model, optimizer, rank, range(3))
    return list(calls), optimizer.stats()["bytes_sent"] - before


def test_a_round_is_one_send_and_one_receive_along_the_edges():
    for rank, (calls, sent) in enumerate(launch(watch_the_wire, 4)):
        assert [peer for peer, _ in calls] == [(rank + 1) % 4, (rank - 1) % 4] * 3
        assert sum(size for _, size in calls[::2]) == sent


def clamp_between_steps(rank):
    w = nn.Parameter(torch.ones(4))
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([w], lr=0.1), compressor="none")
    optimizer.step()
    if rank == 0:
        w.data = w.data.clamp(max=0.4)  # new memory, too
    idle(optimizer)
    return w.detach()


def test_a_clamp_counts_as_part_of_the_step():
    for w in launch(clamp_between_steps, 3):
        torch.testing.assert_close(w, torch.full((4,), 1 - 0.6 / 3))


def poisoned(rank, spec, value):
    model = small_model()
    optimizer = wrapped(model, compressor=spec)
    try:
        for step in range(20):
            loss_at(model, rank, step).backward()
            if (rank, step) == (1, 4):
                model[2].bias.grad.fill_(value)
            optimizer.step()
            optimizer.zero_grad()
    finally:
        assert rank == 1 or flat(model).isfinite().all()


@pytest.mark.parametrize(
    ("spec", "value"),
    [("qsgd:4", math.nan), ("eden:1", math.inf), ("randk:0.5", math.nan), ("none", math.inf)],
)
def test_a_non_finite_update_is_never_sent(spec, value):
    for failure in outcomes(poisoned, 3, spec, value):
        assert failure.matches(actc.NonFiniteError, "agent 1 in round 5")
