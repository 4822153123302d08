"""A trace of steady steps: no layer calls one above it, and a round follows its equations."""

import configparser
import itertools
import sys
from typing import NamedTuple

import pytest
import torch

import actc_torch as actc
from actc_torch.inner.optimizer import Correction
from experiments.processes import ROOT
from tests.harness import launch
from tests.problems import Lion, loss_at, small_model, train

CASES = {
    "AdamW": (torch.optim.AdamW, {}),
    "Lion": (Lion, {}),
    "staggered": (torch.optim.SGD, {"parts": 2, "delay": 1}),
    "gossip": (torch.optim.SGD, {"overlap": True, "compressor": "randk:0.5"}),
    "continue": (torch.optim.SGD, {"on_failure": "continue"}),
}
WARM_UP, TRACED = 10, 12  # enough steps to hold a review of the tuner's


class Call(NamedTuple):
    caller: str | None  # the nearest module of the package on the stack
    module: str
    function: str
    is_on_self: bool  # an override: of the caller's own object, or of `inner`'s `Correction`


def module_of(frame):
    name = frame.f_globals.get("__name__", "")
    return name if name.startswith("actc_torch.") else None


def trace(function):
    calls = []

    def record(frame, event, argument):
        if event == "call" and (module := module_of(frame)):
            caller = frame.f_back
            while caller and not module_of(caller):
                caller = caller.f_back
            own = frame.f_locals.get("self")
            is_on_self = bool(caller) and own is not None and own is caller.f_locals.get("self")
            is_on_self |= isinstance(own, Correction) and module_of(caller) == Correction.__module__
            calls.append(
                Call(caller and module_of(caller), module, frame.f_code.co_name, is_on_self)
            )

    sys.setprofile(record)
    try:
        function()
    finally:
        sys.setprofile(None)
    return calls


def trace_steps(rank, kind, options):
    model, steps = small_model(), []
    optimizer = actc.wrap(kind(model.parameters(), lr=0.01), model, tuned=(), **options)
    train(model, optimizer, rank, range(WARM_UP))
    for step in range(TRACED):
        loss_at(model, rank, step).backward()
        steps.append(trace(optimizer.step))
    optimizer.close()
    return steps


def trace_each(rank):
    return {name: trace_steps(rank, *case) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def traces():
    return launch(trace_each, 2)[0]


def layerings():
    """For each package that the import contracts divide into layers, each layer's depth."""
    (contracts := configparser.ConfigParser()).read(ROOT / ".importlinter")
    return [
        {
            f"{contract['containers']}.{name.strip()}": depth
            for depth, line in enumerate(contract["layers"].strip().splitlines())
            for name in line.split("|")
        }
        for contract in contracts.values()
        if contract.get("type") == "layers"
    ]


def is_upward(caller, callee, layerings):
    def depth(module, depths):
        return next((d for name, d in depths.items() if f"{module}.".startswith(f"{name}.")), None)

    pairs = [(depth(caller, depths), depth(callee, depths)) for depths in layerings]
    return any(None not in pair and pair[1] < pair[0] for pair in pairs)


def test_the_contracts_tell_up_from_down():
    depths = layerings()
    for low, high in (
        ("transport.gloo.pool", "cluster.peers"),
        ("gossip.driver", "optim.optimizer"),
    ):
        low, high = f"actc_torch.{low}", f"actc_torch.{high}"
        assert is_upward(low, high, depths) and not is_upward(high, low, depths)


@pytest.mark.parametrize("case", CASES)
def test_no_step_calls_upward(traces, case):
    calls, depths = set(itertools.chain(*traces[case])), layerings()
    assert any(call.module.endswith("gloo.connection") for call in calls)
    nested = [call for call in calls if call.caller and not call.is_on_self]
    assert [call for call in nested if is_upward(call.caller, call.module, depths)] == []


@pytest.mark.parametrize("case", CASES)
def test_a_round_takes_the_step_then_encodes_sends_receives_and_applies(traces, case):
    stages = [
        ("inner.step", "__call__"),
        ("gossip.recursions", "step"),
        ("gossip.backends", "encode"),
        ("gossip.channel", "send"),
        ("gossip.channel", "receive"),
        ("gossip.recursions", "apply"),
    ]
    for calls in traces[case]:
        seen = [
            (package, call.function)
            for call in calls
            for package, function in stages
            if call.function == function and call.module.startswith(f"actc_torch.{package}")
        ]
        assert seen == stages
