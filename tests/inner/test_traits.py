"""Recognising optimizers by how they step."""

import copy

import pytest
import torch
from torch import nn, optim

from actc_torch.inner.optimizer import suited_options
from actc_torch.inner.traits import UnknownOptimizerError, find_traits
from tests.problems import Lion

CALIBRATE, MIX, TRACK = "calibrate", "mix_moments", "track_gradients"


class Renamed(optim.SGD):
    """Its ancestry says SGD, and its step does not."""

    def step(self, closure=None):
        for parameter in (p for group in self.param_groups for p in group["params"]):
            parameter.grad = parameter.grad.sign()
        return super().step(closure)


KINDS = [
    (optim.SGD, {"momentum": 0.9}, set()),
    (optim.ASGD, {}, set()),
    (optim.Adam, {}, {CALIBRATE, MIX}),
    (optim.Adam, {"fused": True, "amsgrad": True}, {CALIBRATE, MIX}),
    (optim.AdamW, {"lr": 0.0}, {CALIBRATE, MIX}),
    (optim.AdamW, {"lr": torch.tensor(1e-3)}, {CALIBRATE, MIX}),
    (optim.NAdam, {}, {CALIBRATE, MIX}),
    (optim.RAdam, {}, {CALIBRATE, MIX}),
    (optim.RMSprop, {}, {CALIBRATE, MIX}),
    (optim.RMSprop, {"centered": True}, {CALIBRATE, TRACK}),
    (optim.Adagrad, {}, {CALIBRATE, MIX}),
    (Lion, {}, {CALIBRATE, TRACK}),
    (Renamed, {}, {CALIBRATE, TRACK}),
    (optim.Adadelta, {}, {CALIBRATE, TRACK}),
    (optim.SparseAdam, {}, {CALIBRATE, MIX}),
    *([(optim.Muon, {}, {CALIBRATE, TRACK})] if hasattr(optim, "Muon") else []),
]


def matrix():
    return nn.Parameter(torch.ones(3, 5))


@pytest.mark.parametrize(("kind", "settings", "expected"), KINDS)
def test_each_gets_what_suits_it_and_is_left_as_it_was(kind, settings, expected):
    optimizer = kind([weight := matrix()], **settings)
    before, random_state = copy.deepcopy(optimizer.state_dict()), torch.get_rng_state()
    suited = suited_options(find_traits(optimizer).values())
    assert {name for name, suits in suited.items() if suits} == expected
    assert repr(optimizer.state_dict()) == repr(before) and weight.grad is None
    assert torch.equal(weight, matrix()) and torch.equal(random_state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("kind", "settings", "expected"),
    [
        (optim.Adamax, {}, {"exp_inf": False}),
        (optim.Adadelta, {}, {"square_avg": False, "acc_delta": False}),
        (optim.Adafactor, {}, {"row_var": True, "col_var": True}),
        (optim.RMSprop, {"centered": True}, {}),
        (optim.Rprop, {}, {}),
        (optim.Adam, {}, {}),
        (Lion, {}, {}),
    ],
)
def test_the_scales_that_can_be_shared_are_found(kind, settings, expected):
    (traits,) = find_traits(kind([matrix()], **settings)).values()
    assert {each.key: each.is_factored for each in traits.scales} == expected


@pytest.mark.parametrize("kind", [optim.SGD, optim.ASGD, optim.Adam, optim.Rprop, Lion])
def test_a_step_that_ignores_the_gradients_size_is_told_from_one_that_follows_it(kind):
    (traits,) = find_traits(kind([matrix()])).values()
    assert traits.normalises == (kind not in (optim.SGD, optim.ASGD))


def test_decays_are_measured_for_each_group():
    first, second = matrix(), matrix()
    groups = [{"params": [first]}, {"params": [second], "betas": (0.9, 0.95)}]
    optimizer = optim.AdamW(groups)
    optim.lr_scheduler.LinearLR(optimizer)  # it replaces the optimizer's `step`
    traits = find_traits(optimizer)
    decays = [traits[id(tensor)].second_moment.decay for tensor in (first, second)]
    assert decays == pytest.approx([0.999, 0.95], abs=1e-4)
    assert traits[id(first)].decoupled_decay
    assert not find_traits(optim.Adam([first], weight_decay=0.1))[id(first)].decoupled_decay


def test_one_that_cannot_be_tried_is_reported():
    with pytest.raises(UnknownOptimizerError):
        find_traits(optim.LBFGS([matrix()]))
