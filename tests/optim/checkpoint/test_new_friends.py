"""Resuming with another group of hosts, each of which has its own disk."""

import shutil
import time

import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.optim.agent.own_pace import resuming
from actc_torch.shared_model.replica import Replica
from tests.harness import flat, launch


def evening(rank, disks, steps, options, is_large=False):
    """Each rank has a disk of its own. It returns what it has seen and sent."""
    resuming._SMALL_MODEL *= not is_large
    asking, ask = set(), Replica.ask
    Replica.ask = lambda replica, index: asking.add(replica) or ask(replica, index)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(256, 256), nn.BatchNorm1d(256), nn.Linear(256, 1))
    optimizer = actc.wrap(torch.optim.AdamW(model.parameters(), 0.003), model, cycle=4, **options)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 1000)
    parts, seen = (disks[rank], model, optimizer, scheduler), {"rates": []}
    before = optimizer.communicator._coordinator.group.meter.bytes
    seen["found"] = actc.load_checkpoint(*parts)
    seen["sent"] = optimizer.communicator._coordinator.group.meter.bytes - before
    if seen["found"] and options.get("pace") == "own":
        seen["saved at once"] = actc.save_checkpoint(*parts)
    for x in optimizer.batches(iter(lambda: torch.randn(8, 256), None), steps, scheduler):
        if "first" not in seen:
            seen["first"] = optimizer.steps, (model(x)[:, 0] - 5).square().mean().item()
        seen["rates"].append(optimizer.param_groups[0]["lr"] / 0.003 + optimizer.steps / 1000)
        optimizer.zero_grad()
        (model(x)[:, 0] - 5).square().mean().backward()
        optimizer.step()
        time.sleep(0.3 * (is_large and rank < 2 and len(optimizer.members) < 3))
        if optimizer.every(10):
            actc.save_checkpoint(*parts, keep=2)
    actc.save_checkpoint(*parts, keep=2)
    seen["copies that fetched"] = len(asking)
    with optimizer.shared_model(model):
        return seen | {"end": flat(model), "rejoined": optimizer.communicator.rejoined}


COPY = 4 * 256 * 256  # bytes
PACES = {"own": {"pace": "own"}, "common": {"overhead": None}}


@pytest.fixture(scope="module", params=PACES)
def begun(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("friends")
    launch(evening, 3, [folder / name for name in "abc"], 100, PACES[request.param])
    return request.param, folder


def test_the_newest_history_wins_whoever_holds_it_under_whatever_rank(begun, tmp_path):
    (pace, folder), options = begun, PACES[begun[0]]
    a, b, c = (shutil.copytree(folder / name, tmp_path / name) for name in "abc")
    launch(evening, 2, [b, a], 105, options)  # one checkpoint, behind one that c has too
    results = launch(evening, 2, [c, b], 150, options)
    assert all(each["first"][0] >= 105 for each in results)
    assert torch.equal(results[0]["end"], results[1]["end"])
    if pace == "own":  # the files of its earlier ranks have gone
        assert [path.name for path in b.glob("*/*.ckpt")] == ["agent-1.ckpt"] * 2


@pytest.mark.parametrize("is_large", [False, True])
def test_a_friend_without_a_checkpoint_gets_only_the_shared_model(begun, tmp_path, is_large):
    pace, folder = begun
    if is_large and pace == "common":
        pytest.skip("the size matters only at the own pace")
    disks = [shutil.copytree(folder / name, tmp_path / name) for name in "ab"] + [tmp_path / "new"]
    first, _, friend = results = launch(evening, 3, disks, 250, PACES[pace], is_large)
    assert friend["found"].step == 100 and friend["first"][1] < 5  # it was 25 before training
    assert all(each["rates"] == pytest.approx([1] * len(each["rates"])) for each in results)
    assert torch.equal(first["end"], friend["end"]) and friend["rejoined"] == is_large
    if pace == "own":
        assert first["sent"] < COPY / 2 and friend["saved at once"] is None
        assert friend["copies that fetched"] == 1  # one that it drops would have wasted the link
    else:  # a broadcast may pass it to both others
        assert COPY < first["sent"] < 2.6 * COPY
