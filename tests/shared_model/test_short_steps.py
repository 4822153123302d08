"""Which tensors the shared-model recursion orthogonalises, shortens and decays."""

import pytest
import torch
from torch import nn

from actc_torch.inner.traits import find_traits
from actc_torch.shared_model.rates import outer_rates
from actc_torch.shared_model.short_steps import classify
from tests.problems import Lion


def kinds_of(model, optimizer=torch.optim.AdamW, knows_model=True):
    names, tensors = zip(*model.named_parameters(), strict=True)
    traits = find_traits(optimizer(tensors, lr=0.01))
    return dict(zip(names, classify(tensors, traits, model if knows_model else None), strict=True))


@pytest.mark.parametrize("knows_model", [True, False])
def test_embeddings_and_their_output_layers_are_not_orthogonalised(knows_model):
    model = nn.ModuleDict({"table": nn.Embedding(5000, 128), "inner": nn.Linear(128, 512)})
    model.update({"lora": nn.Linear(8, 8192, bias=False), "head": nn.Linear(128, 5000, bias=False)})
    model["gate"] = nn.Linear(128, 1, bias=False)
    kinds = kinds_of(model, knows_model=knows_model)
    assert {name for name, kind in kinds.items() if kind.shape.is_matrix} == {
        "inner.weight",
        "lora.weight",
    }


@pytest.mark.parametrize(
    ("optimizer", "dtype", "is_shortened", "owner_decays"),
    [
        (torch.optim.AdamW, torch.float32, True, True),
        (torch.optim.AdamW, torch.bfloat16, False, True),
        (torch.optim.Adam, torch.float32, True, False),
        (torch.optim.SGD, torch.float32, True, False),
        (torch.optim.Muon, torch.float32, False, True),
        (Lion, torch.float32, False, True),
        (torch.optim.Rprop, torch.float32, False, False),
    ],
)
def test_the_optimizer_decides_the_inner_step(optimizer, dtype, is_shortened, owner_decays):
    kind = kinds_of(nn.Linear(8, 8, bias=False, dtype=dtype), optimizer)["weight"]
    assert (kind.is_shortened, kind.owner_decays) == (is_shortened, owner_decays)


@pytest.mark.parametrize("agents", [2, 4, 16, 256])
@pytest.mark.parametrize("cycle", [1, 4, 16, 64, 2000])
@pytest.mark.parametrize("cycles", [1, 30, 1000])
def test_the_outer_step_is_stable_where_a_cycle_settles_a_direction(agents, cycle, cycles):
    """There D = -s, and Nesterov's recursion is stable below this rate. Nothing damps a vector."""
    a, eta, mu = outer_rates(kinds_of(nn.Linear(8, 8))["bias"], agents, cycle, cycles * cycle)
    assert a == 1 and 0 < mu < 1 and 0 < eta < 0.7 * 2 * (1 + mu) / (1 + 2 * mu)


@pytest.mark.parametrize("agents", [1, 2, 4, 8])
@pytest.mark.parametrize("cycle", [8, 16, 64])
def test_the_outer_momentum_warms_up_for_48_cycles_at_the_same_gain(agents, cycle):
    kind = kinds_of(nn.Linear(8, 8))["weight"]
    early = [outer_rates(kind, agents, cycle, cycles * cycle) for cycles in (0, 20, 47, 48)]
    assert 0 <= early[0].mu < early[1].mu < early[2].mu < early[3].mu
    assert early[3] == outer_rates(kind, agents, cycle)
    for rates in early:
        assert rates.a == early[3].a and rates.gain == pytest.approx(early[3].gain, rel=1e-3)
