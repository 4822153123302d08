"""With compression between the nodes, a language model learns as well as under DDP."""

import pytest
import torch

from actc_torch.training.gpt import GPT, GPTSize
from tests.cluster.node.nodes import PROCESSES, WAYS, two_nodes, within_nodes
from tests.harness import attempt, launch
from tests.problems import untuned
from tests.texts import text_loss

STEPS, RATE = 120, 1e-2


def new_model():
    torch.manual_seed(0)
    return GPT(GPTSize(48, 1, 2, 64))


def train(model, optimizer, ranks):
    """On the mean gradient of these ranks' batches."""
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = RATE * min((step + 1) / 10, 1 - step / STEPS)
        optimizer.zero_grad()
        for rank in ranks:
            (text_loss(model, rank, step) / len(ranks)).backward()
        optimizer.step()


def on_two_nodes(rank, way, mesh):
    model = within_nodes(new_model(), way, mesh)
    optimizer = untuned(torch.optim.AdamW(model.parameters(), lr=RATE), model, mesh=mesh)
    train(model, optimizer, [rank])
    with torch.no_grad(), optimizer.averaged():
        return text_loss(model).item()


def each_way(rank):
    mesh = two_nodes()
    return {way: attempt(on_two_nodes, rank, way, mesh) for way in WAYS}


def under_ddp(_):
    model = new_model()
    train(model, torch.optim.AdamW(model.parameters(), lr=RATE), range(PROCESSES))
    with torch.no_grad():
        return text_loss(model).item()


@pytest.fixture(scope="module")
def losses():
    return launch(under_ddp, 1)[0], launch(each_way, PROCESSES)[0]


@pytest.mark.parametrize("way", WAYS)
def test_it_ends_within_two_percent_of_ddp_over_all_four(losses, way):
    ddp, ours = losses
    assert ddp < 2.7 and ours[way].quiet_value < 1.02 * ddp
