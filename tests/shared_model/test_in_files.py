"""A host that is short of memory trains, evaluates, saves and resumes to the same bits."""

import os

import torch
from torch import nn

import actc_torch as actc
from actc_torch._utils.quota import quota
from tests._utils.test_quota import is_in_a_file
from tests.harness import flat, launch
from tests.needs import needs_linux


def train(rank, folder, stop):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(256, 512), nn.Tanh(), nn.Linear(512, 256))
    inner = torch.optim.AdamW(model.parameters())
    optimizer = actc.wrap(inner, model, cycle=4, parts=2, delay=2, overhead=None)
    actc.load_checkpoint(folder, model, optimizer)
    while optimizer.steps < stop:
        x = torch.randn(8, 256, generator=torch.Generator().manual_seed(2 * optimizer.steps + rank))
        optimizer.zero_grad()
        (model(x) - x).square().mean().backward()
        optimizer.step()
    with optimizer.shared_model(model, latest=False):
        shared = flat(model.parameters()).clone()
    actc.save_checkpoint(folder, model, optimizer)
    (state,) = optimizer.communicator._state.shared._replica.shared.flat
    mapped = [is_in_a_file(each) for each in (state, inner.state[model[0].weight]["exp_avg"])]
    found = shared, flat(model.parameters()).clone(), mapped
    optimizer.close()
    return found


def with_room_and_without(rank, folder):
    roomy = train(rank, folder / "roomy", 14)
    quota.claims.clear()
    os.environ.update(ACTC_HOST_COPIES="2", XDG_CACHE_HOME=str(folder))
    train(rank, folder / "short", 7)
    return roomy, train(rank, folder / "short", 14)


@needs_linux
def test_files_change_no_bit_and_never_hold_the_users_optimizer(tmp_path):
    for roomy, short in launch(with_room_and_without, 2, tmp_path):
        assert torch.equal(roomy[0], short[0]) and torch.equal(roomy[1], short[1])
        assert not torch.equal(short[0], short[1])
        assert (roomy[2], short[2]) == ([False, False], [True, False])
