"""Error feedback keeps compression noise out of the agents' mean."""

import pytest
import torch
from torch import nn

from actc_torch.parameters import layout
from tests.harness import flat, launch
from tests.problems import Lion, untuned


def leave_alone(rank, steps=40, dtype=torch.float32, **options):
    """How far masked entries, a tensor with a rate of 0 and a padding row move."""
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Embedding(40, 16, padding_idx=0), nn.Linear(16, 16)]).to(dtype)
    table, weight, bias = model.parameters()
    with torch.no_grad():
        table.normal_(std=0.02)
    mask = torch.rand(16, 16) < 0.5
    groups = [{"params": [table, weight]}, {"params": [bias], "lr": 0.0}]
    optimizer = untuned(torch.optim.Adam(groups, lr=3e-3), model, **options)

    def still():
        return [part.detach().float().clone() for part in (weight[~mask], bias, table[0])]

    before = still()
    torch.manual_seed(1 + rank)
    for _ in range(steps):
        optimizer.zero_grad()
        (model[1](model[0](torch.randint(40, (8,)))) - torch.randn(8, 16)).square().sum().backward()
        weight.grad *= mask
        optimizer.step()
    with optimizer.averaged():
        return [float((b - a).norm() / a.norm()) for a, b in zip(before, still(), strict=True)]


CANCELLED = {"default": {}, "bfloat16": {"dtype": torch.bfloat16}, "ring": {"topology": "ring"}}


def leave_alone_each(rank):
    cases = CANCELLED | {"no feedback": {"error_feedback": False, "steps": 100}}
    return {name: leave_alone(rank, **options) for name, options in cases.items()}


@pytest.fixture(scope="module")
def movements():
    return launch(leave_alone_each, 4)[0]


@pytest.mark.parametrize("name", CANCELLED)
def test_weights_that_nobody_changes_stay_where_they_are(movements, name):
    assert all(movement < 1e-3 for movement in movements[name])


def test_they_also_stay_with_half_a_bit_on_eight_agents():
    assert all(movement < 1e-3 for movement in launch(leave_alone, 8, 25)[0])


def test_without_error_feedback_they_move(movements):
    assert all(movement > 0.02 for movement in movements["no feedback"])


def follow_the_mean_step(rank):
    """Two chunks share the one gap that is left."""
    layout.CHUNK, w = 8192, torch.full((12_000,), float(rank), requires_grad=True)
    optimizer, moved = untuned(Lion([w], lr=0.01), init="local"), torch.zeros(12_000)

    def before(*_):
        moved.sub_(w.detach())

    optimizer.optimizer.register_step_pre_hook(before)
    optimizer.optimizer.register_step_post_hook(lambda *_: moved.add_(w.detach()))
    for step in range(20):
        w.grad = torch.randn(12_000, generator=torch.Generator().manual_seed(100 * rank + step))
        optimizer.step()
    buffers = optimizer.state_dict()["actc"]["buffers"]
    with optimizer.averaged():
        return flat([w]), flat([moved]), sum(map(torch.numel, buffers)) / 12_000


def test_with_tracking_three_buffers_keep_the_mean_of_the_steps():
    means, moves, buffers = zip(*launch(follow_the_mean_step, 3), strict=True)
    torch.testing.assert_close(means[0], 1 + sum(moves) / 3, rtol=0, atol=1e-5)
    assert buffers[0] == pytest.approx(3, abs=0.01)
