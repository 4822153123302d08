"""Masks stay masks in a common model, and entries that the loop puts back stay exact."""

import copy

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.utils import prune

import actc_torch as actc
from actc_torch.optim.common_model import common_model
from tests.harness import attempt, launch

STEPS, TRAINED_ROW = 24, 7
RECURSIONS = {"rounds": {"overhead": None}, "shared model": {"cycle": 6, "delay": 2}}
BLOCKS = "averaged", "cheap average", "shared_model", "kept", "frameworks", "after join"


class Model(nn.Module):
    """Each tensor is constrained in another way. Each agent works out its own masks."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.other_table = nn.Embedding(50, 48), nn.Embedding(50, 48)
        self.zeroed, self.pruned = nn.Linear(48, 48), nn.Linear(48, 48)
        self.norm = nn.BatchNorm1d(48)
        self.frozen_mask = nn.Parameter(torch.ones(48, 48), requires_grad=False)
        self.register_buffer("flags", torch.ones(48, 48, dtype=torch.bool))
        self.register_buffer("scaled", torch.ones(48, 48))
        self.first = copy.deepcopy([self.table.weight.data, self.other_table.weight.data])

    def forward(self, words):
        embedded = self.table(words) + self.other_table(words)
        return self.norm(self.pruned(self.zeroed(embedded).relu()))

    @torch.no_grad()
    def constrain(self, step, rank):
        rest = torch.arange(50) != TRAINED_ROW
        self.table.weight[rest] = self.first[0][rest]  # as in textual inversion
        self.other_table.weight.data[rest] = self.first[1][rest]
        if step == STEPS - 5:
            prune.l1_unstructured(self.pruned, "weight", 0.4 + rank / 10)
            size = self.zeroed.weight.abs()
            self.flags.copy_(size > size.quantile(0.4 + rank / 10))
            self.frozen_mask.copy_(self.flags), self.scaled.copy_(self.flags / 0.6)
        if step >= STEPS - 5:
            self.zeroed.weight *= self.flags


def exports(rank, options):
    model = Model()
    trained = [p for p in model.parameters() if p.requires_grad]
    optimizer = actc.wrap(torch.optim.AdamW(trained, 0.01, weight_decay=0.1), model, **options)
    torch.manual_seed(1 + rank)
    for step in range(STEPS):
        optimizer.zero_grad()
        words = torch.randint(50, (64,)).clamp(max=TRAINED_ROW + 9)
        (model(words) - words[:, None] % 2).square().mean().backward()
        optimizer.step()
        model.constrain(step, rank)
    found = {"own": copy.deepcopy(model.state_dict())}
    blocks = {
        "averaged": lambda: optimizer.averaged(model),
        "cheap average": lambda: optimizer.averaged(model, precision=0.005),
        "shared_model": lambda: optimizer.shared_model(model),
        "frameworks": lambda: common_model([optimizer], model),
        "restored": torch.no_grad,
        "after join": lambda: optimizer.join() or optimizer.shared_model(model),
        "kept": lambda: optimizer.shared_model(model, keep=True),
    }
    for name, block in blocks.items():
        with block():
            found[name] = copy.deepcopy(model.state_dict())
    optimizer.close()
    return found


def run_all(rank):
    dist.init_process_group("gloo")
    found = {name: attempt(exports, rank, options) for name, options in RECURSIONS.items()}
    unsent = RECURSIONS["shared model"] | {"broadcast_buffers": False}
    return found | {"own buffers": attempt(exports, rank, unsent)}


@pytest.fixture(scope="module")
def results():
    found = launch(run_all, 3)
    return {case: [each[case].quiet_value for each in found] for case in found[0]}


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("case", RECURSIONS)
def test_rows_that_the_loop_puts_back_are_exact_and_the_other_is_trained(results, case, block):
    rest = torch.arange(50) != TRAINED_ROW
    for found in results[case]:
        for name, first in zip(("table", "other_table"), Model().first, strict=True):
            table = found[block][f"{name}.weight"]
            assert torch.equal(table[rest], first[rest])
            assert (table - first)[TRAINED_ROW].abs().mean() > 0.02


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("case", RECURSIONS)
def test_rank_0_exports_zeros_where_its_loop_has_pruned(results, case, block):
    found = results[case][0]
    assert not found[block]["zeroed.weight"][~found["own"]["flags"]].any()
    assert found[block]["zeroed.weight"][found["own"]["flags"]].bool().float().mean() > 0.95


@pytest.mark.parametrize("block", ["averaged", "cheap average"])
@pytest.mark.parametrize("case", [*RECURSIONS, "own buffers"])
def test_an_average_has_rank_0s_masks_and_is_the_same_on_every_agent(results, case, block):
    first, *others = results[case]
    for name in ("pruned.weight_mask", "flags", "scaled", "frozen_mask"):
        assert not torch.equal(others[0]["own"][name], first["own"][name])
        assert torch.equal(first[block][name], first["own"][name])
    means = sum(each["own"]["norm.running_mean"] for each in results[case]) / 3
    torch.testing.assert_close(first[block]["norm.running_mean"], means)
    for found in others:
        torch.testing.assert_close(found[block], first[block], rtol=0, atol=0)


@pytest.mark.parametrize("case", [*RECURSIONS, "own buffers"])
def test_the_frameworks_export_masks_too_and_every_block_restores_the_agents_own(results, case):
    for found in results[case]:
        mask = results[case][0]["own"]["pruned.weight_mask"]
        assert torch.equal(found["frameworks"]["pruned.weight_mask"], mask)
        torch.testing.assert_close(found["restored"], found["own"], rtol=0, atol=0)
