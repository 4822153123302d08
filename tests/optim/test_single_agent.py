"""With one agent, the wrapper changes nothing."""

import copy
import inspect

import pytest
import torch
import torch.distributed as dist
from torch import nn

import actc_torch as actc
from tests.harness import flat
from tests.problems import small_model, train, wrapped

OPTIMIZERS = [
    kind
    for _, kind in inspect.getmembers(torch.optim, inspect.isclass)
    if issubclass(kind, torch.optim.Optimizer) and kind is not torch.optim.Optimizer
]


@pytest.mark.parametrize("kind", OPTIMIZERS, ids=lambda kind: kind.__name__)
def test_alone_it_is_bit_identical_to_the_inner_optimizer(kind):
    def run(wrap):
        torch.manual_seed(0)
        table = nn.Embedding(5, 4, sparse=kind is torch.optim.SparseAdam)
        optimizer, losses = wrap(kind(table.parameters(), lr=0.1)), []

        def closure():
            optimizer.zero_grad()
            (loss := (table(torch.randint(5, (3,))) - 1).square().sum()).backward()
            return loss

        for _ in range(5):
            losses.append(optimizer.step(closure).item())
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        return flat(table).tolist(), losses, torch.rand(1)

    assert run(lambda inner: actc.ACTCOptimizer(inner, zeta=0.3, local_steps=2)) == run(lambda o: o)


def test_alone_the_collective_calls_do_nothing():
    model = small_model()
    optimizer = wrapped(model)
    optimizer.load_state_dict(torch.optim.SGD(model.parameters(), lr=0.5).state_dict())
    optimizer.resync()
    optimizer.join()
    optimizer.share_moments()
    with optimizer.averaged(model):
        assert torch.equal(flat(model), flat(small_model()))
    assert optimizer.param_groups[0]["lr"] == 0.5
    assert (optimizer.gather("x"), optimizer.stats()["bytes_sent"]) == ({0: "x"}, 0)
    assert not dist.is_initialized()


def test_one_agent_runs_its_optimizer_bit_for_bit():
    models = small_model(), small_model()
    plain, inner = (torch.optim.AdamW(model.parameters()) for model in models)
    for model, optimizer in zip(models, (plain, actc.wrap(inner, models[1])), strict=True):
        train(model, optimizer, 0, range(5))
    assert torch.equal(*map(flat, models))
