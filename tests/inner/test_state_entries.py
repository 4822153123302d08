"""An optimizer's state in 8 bits is shared like one in floats, or the user is told."""

import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch.gossip.corrections.slices import Piece
from actc_torch.inner.state_entries import find_entry
from tests.harness import launch

bnb = pytest.importorskip("bitsandbytes")


def stepped(kind):
    torch.manual_seed(0)
    weight = nn.Parameter(torch.zeros(100, 61))
    optimizer, weight.grad = kind([weight]), torch.randn(100, 61)
    optimizer.step()
    return optimizer, weight


def test_it_reads_and_writes_what_bitsandbytes_stores():
    optimizer, weight = stepped(bnb.optim.Adam8bit)
    entry, state = find_entry(optimizer, weight, "state2"), optimizer.state[weight]
    expected = 0.001 * weight.grad.square()
    assert (entry.whole() - expected).norm() < 0.02 * expected.norm()
    for stored, _ in entry.views(Piece(0, 300, 6100, 0), torch.zeros(5800), writes=True):
        stored.mul_(3)
    expected.view(-1)[300:] *= 3
    theirs = bnb.functional.dequantize_blockwise(
        state["state2"].view(-1), absmax=state["absmax2"], code=state["qmap2"], blocksize=256
    )
    assert (theirs.view(100, 61) - expected).norm() < 0.03 * expected.norm()


def test_a_state_that_cannot_be_read_gets_a_warning():
    optimizer, weight = stepped(torch.optim.Adam)
    optimizer.state[weight]["exp_avg_sq"] = torch.zeros(100, 8)  # as a low-rank optimizer's is
    with pytest.warns(RuntimeWarning, match="do not share it"):
        assert find_entry(optimizer, weight, "exp_avg_sq") is None


def pull_apart(rank):
    """Agent 0's gradient is 9 and agent 1's is -1, so DDP goes down, and plain steps nowhere."""
    found = {}
    for kind in (torch.optim.Adam, bnb.optim.Adam8bit):
        for name, options in {"rounds": {"overhead": None}, "cycle": {"cycle": 4}}.items():
            model = nn.Linear(128, 64, bias=False)
            nn.init.zeros_(model.weight)
            optimizer = actc.wrap(kind(model.parameters(), lr=1e-3), model, **options)
            for _ in range(80):
                model.weight.grad = torch.full_like(model.weight, -1.0 if rank else 9.0)
                optimizer.step()
            with optimizer.averaged(model):
                found[kind.__name__, name] = model.weight.mean().item()
            optimizer.close()
    return found


def test_8_bit_adam_shares_its_moment_as_adam_does():
    found = launch(pull_apart, 2)[0]
    for name in ("rounds", "cycle"):
        assert found["Adam", name] < -0.02
        assert found["Adam8bit", name] == pytest.approx(found["Adam", name], rel=0.1)
