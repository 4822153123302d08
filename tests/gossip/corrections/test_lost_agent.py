"""The corrections hold when an agent is lost, and again when it rejoins."""

import pytest
import torch

from tests.elastic import (
    PATIENT,
    lose_and_restart,
    show_members,
    steps_until_told,
)
from tests.gossip.corrections.quadratic import descend, optimum
from tests.harness import flat, side_by_side, spread
from tests.problems import Lion, loss_at, small_model, train, untuned

#: `wrap` picks half a bit on eight agents, and fewer show it as well.
NETWORKS = [(3, "complete", "eden:0.5"), (4, "directed-ring", "eden:1")]
KINDS = [torch.optim.AdamW, Lion]


def descend_until_told(rank, folder, graph, compressor):
    """It shows its members only while it is at their optimum."""
    w = torch.zeros(512, requires_grad=True)
    options = PATIENT | {"topology": graph, "compressor": compressor}
    optimizer = untuned(torch.optim.SGD([w], lr=0.1), **options)
    for _ in steps_until_told(optimizer, folder):
        descend(w, optimizer, rank)
        error = float((w.detach() - optimum(optimizer.members)).abs().max())
        if optimizer.steps % 10 == 0 and error < 1e-4:
            show_members(folder, optimizer)
    return error


def train_until_told(rank, folder, kind):
    """It shows its members once it has taken 50 steps with them."""
    model, since = small_model(rank), 0
    optimizer = untuned(kind(model.parameters(), lr=1e-2), model, **PATIENT)
    for step in steps_until_told(optimizer, folder):
        members = optimizer.members
        train(model, optimizer, rank, [step])
        since = since + 1 if members == optimizer.members else 0
        if since >= 50:
            show_members(folder, optimizer)
    return optimizer.stats()["calibration"], loss_at(model, 9, 0).item(), flat(model)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    scenarios = {
        (count, graph): (lose_and_restart, descend_until_told, count, 2, graph, compressor)
        for count, graph, compressor in NETWORKS
    }
    scenarios |= {kind: (lose_and_restart, train_until_told, 3, 1, kind) for kind in KINDS}
    return side_by_side(scenarios, tmp_path_factory.mktemp("lost"))


@pytest.mark.parametrize(("count", "graph"), [each[:2] for each in NETWORKS])
def test_the_optimum_is_reached_without_a_lost_agent_and_again_with_it(results, count, graph):
    survivors = [k for k in range(count) if k != 2]
    assert (optimum(range(count)) - optimum(survivors)).abs().max() > 0.3
    assert all(error < 1e-4 for error in results[count, graph].value)


@pytest.mark.parametrize("kind", KINDS)
def test_calibration_and_tracking_outlive_a_lost_agent_and_take_it_back(results, kind):
    factors, losses, ends = zip(*results[kind].value, strict=True)
    assert factors == pytest.approx([factors[0]] * 3) and factors[0] > 1
    assert max(losses) < 0.1 and spread(ends) < 1e-3
