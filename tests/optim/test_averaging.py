"""`averaged()` gives the agents' mean, buffers included, and then restores each agent's values."""

import copy

import pytest
import torch
from torch import nn

import actc_torch as actc
from tests.harness import launch, spread
from tests.problems import train, wrapped


def batch_norm(rank):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
    optimizer = wrapped(model, local_steps=3, overlap=True)
    train(model, optimizer, rank, range(8))  # in the middle of a round, with messages in flight
    own = copy.deepcopy(model.state_dict())
    with pytest.raises(KeyError), optimizer.averaged(model):
        mean = copy.deepcopy(model.state_dict())
        with pytest.raises(actc.ACTCError, match="inside averaged"):
            optimizer.step()
        raise KeyError
    torch.testing.assert_close(model.state_dict(), own, rtol=0, atol=0)
    train(model, optimizer, rank, range(8, 12))
    return own, mean


def test_averaged_covers_batch_norm_and_restores_every_bit():
    owns, means = zip(*launch(batch_norm, 3), strict=True)
    assert spread([own["1.running_mean"] for own in owns]) > 0.01
    for name, value in means[2].items():
        torch.testing.assert_close(value, (sum(own[name] for own in owns) / 3).to(value.dtype))
