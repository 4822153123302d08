"""`resync()` takes in new parameters and loaded weights."""

import pytest
import torch
from torch import nn

import actc_torch as actc
from tests.harness import flat, launch, spread
from tests.problems import idle, idle_until_agreed, small_model, train, wrapped


def grow(rank):
    model, extra = small_model(), nn.Parameter(torch.full((2,), float(rank)))
    optimizer, messages = wrapped(model, overlap=True), []
    train(model, optimizer, rank, range(3))
    optimizer.add_param_group({"params": [extra]})
    try:
        optimizer.step()
    except actc.ACTCError as error:
        messages.append(str(error))
    optimizer.resync()
    train(model, optimizer, rank, range(3))
    idle_until_agreed(optimizer, 1e-5, 300)  # with overlap, the distance shrinks 5% a round
    return messages, flat([*model.parameters(), extra])


def test_new_parameters_need_a_resync_and_the_error_says_so():
    messages, parameters = zip(*launch(grow, 2), strict=True)
    assert len(messages[0]) == 1 and all("optimizer.resync()" in text for text in messages[0])
    assert spread(parameters) < 1e-5 and parameters[0][-1] == pytest.approx(0.5, abs=0.1)


def load_late(rank, loaders):
    model = small_model(rank)
    optimizer, ends = wrapped(model, compressor="qsgd:2"), []
    if rank in loaders:
        model.load_state_dict(small_model(7).state_dict())
    idle(optimizer, 2)
    ends.append(flat(model))
    train(model, optimizer, rank, range(3))
    model.load_state_dict(small_model(8).state_dict())
    optimizer.resync()
    idle(optimizer, 2)
    return [*ends, flat(model)]


@pytest.mark.parametrize("loaders", [(0, 1, 2), (0,)])
def test_weights_loaded_after_building_are_the_exact_start(loaders):
    for first, second in launch(load_late, 3, loaders):
        assert torch.equal(first, flat(small_model(7))) and torch.equal(
            second, flat(small_model(8))
        )
