"""With compression between the nodes, a language model learns as well as under DDP."""

import pytest
import torch

import actc_torch as actc
from actc_torch.training.gpt import GPT, GPTSize
from tests.cluster.node.nodes import PROCESSES, WAYS, two_nodes, within_nodes
from tests.harness import attempt, launch
from tests.problems import untuned
from tests.texts import text_loss

STEPS, FEW_STEPS, RATE = 120, 10, 1e-2


def new_model():
    torch.manual_seed(0)
    return GPT(GPTSize(48, 1, 2, 64))


def train(model, optimizer, ranks, steps=STEPS):
    """On the mean gradient of these ranks' batches."""
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = RATE * min((step + 1) / 10, 1 - step / steps)
        optimizer.zero_grad()
        for rank in ranks:
            (text_loss(model, rank, step) / len(ranks)).backward()
        optimizer.step()


def on_two_nodes(rank, way, mesh):
    model = within_nodes(new_model(), way, mesh)
    optimizer = untuned(torch.optim.AdamW(model.parameters(), lr=RATE), model, mesh=mesh)
    train(model, optimizer, [rank])
    with torch.no_grad(), optimizer.shared_model(model):
        return text_loss(model).item()


def within_a_budget(rank, way, mesh, steps=STEPS):
    """The loss of the shared model, and the step at which a stop request ends the loop."""
    model = within_nodes(new_model(), way, mesh)
    inner = torch.optim.AdamW(model.parameters(), lr=RATE)
    optimizer = actc.wrap(inner, model, mesh=mesh, bit_budget=0.5)
    train(model, optimizer, [rank], steps)
    with torch.no_grad(), optimizer.shared_model(model):
        loss = text_loss(model).item()
    if rank == 3:
        optimizer.request_stop()
    while not optimizer.should_stop and optimizer.steps < steps + STEPS:
        optimizer.step()
    return loss, optimizer.steps, optimizer.options.cycle


def each_way(rank):
    mesh = two_nodes()
    results = {way: attempt(on_two_nodes, rank, way, mesh) for way in WAYS}
    return results | {(way, "budget"): attempt(within_a_budget, rank, way, mesh) for way in WAYS}


def under_ddp(_):
    model = new_model()
    train(model, torch.optim.AdamW(model.parameters(), lr=RATE), range(PROCESSES))
    with torch.no_grad():
        return text_loss(model).item()


@pytest.fixture(scope="module")
def losses():
    return launch(under_ddp, 1)[0], launch(each_way, PROCESSES)


@pytest.mark.quality
@pytest.mark.parametrize("way", WAYS)
def test_it_ends_within_two_percent_of_ddp_over_all_four_or_five_on_a_budget(losses, way):
    ddp, ours = losses
    assert ddp < 2.7 and ours[0][way].quiet_value < 1.02 * ddp
    assert all(each[way, "budget"].quiet_value[0] < 1.05 * ddp for each in ours)


def briefly(rank):
    mesh = two_nodes()
    return {way: attempt(within_a_budget, rank, way, mesh, FEW_STEPS) for way in WAYS}


def test_all_processes_hold_one_shared_model_and_stop_together():
    ours, untrained = launch(briefly, PROCESSES), text_loss(new_model()).item()
    for way in WAYS:
        found, steps, cycles = zip(*(each[way].quiet_value for each in ours), strict=True)
        assert len(set(found)) == 1 and found[0] < 0.9 * untrained and all(cycles)
        assert len(set(steps)) == 1 and FEW_STEPS < steps[0] < FEW_STEPS + STEPS
