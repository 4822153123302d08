"""Agents whose kernels, systems or hyperparameters differ are refused before any round."""

import torch

import actc_torch as actc
from actc_torch.cluster.agreement import are_alike, differences, hyperparameters_of
from actc_torch.gossip.backends import decoding_check
from actc_torch.gossip.backends.numba import backend
from actc_torch.transport.gloo import groups
from tests.harness import attempt, launch


def differ_in_one_way(rank):
    results = {}
    rows, system = backend.as_rows, groups.system
    if rank == 1:  # as if old machine code drew other signs
        backend.as_rows = lambda messages: rows(messages) + [0, 0, 1, 0]  # noqa: RUF005
    results["kernel"] = attempt(actc.ACTCCommunicator, [torch.zeros(9)], compressor="eden:1")
    backend.as_rows = rows
    decoding_check._known.clear()
    groups.system = lambda: "macOS" if rank else "Linux"
    results["system"] = attempt(actc.ACTCCommunicator, [torch.zeros(9)], timeout=2)
    groups.system = system
    for name, odd in {
        "lr": {"lr": 0.5},
        "betas": {"betas": (0.9, 0.9)},
        "kernels": {"fused": True},
    }.items():
        weights = [torch.zeros(9, requires_grad=True) for _ in range(2)]
        parts = [{"params": weights[:1]}, {"params": weights[1:], "weight_decay": 0.0}]
        inner = torch.optim.AdamW(parts, **{"lr": 0.005} | (odd if rank else {}))
        torch.optim.lr_scheduler.LambdaLR(inner, lambda step: step)  # the rate is 0 for now
        results[name] = attempt(lambda inner=inner: actc.wrap(inner).close())
    own_rate = torch.optim.SGD([torch.zeros(9, requires_grad=True)], lr=0.1 + rank)
    results["paper"] = attempt(lambda: actc.ACTCOptimizer(own_rate).close())
    return results


def test_agents_that_decode_connect_or_step_differently_are_refused():
    agents = launch(differ_in_one_way, 2)
    for each in agents:
        assert each["kernel"].failed(actc.MismatchError, "Ranks [1] decode", "Numba's cache")
        assert each["lr"].failed(actc.MismatchError, "lr: 0.005 on ranks [0], 0.5 on ranks [1]")
        assert each["betas"].failed(actc.MismatchError, "betas: 0.9 0.999 on ranks [0], 0.9 0.9 on")
        assert each["kernels"].value is each["paper"].value is None
    assert agents[1]["system"].failed(actc.MismatchError, "Linux and another macOS")
    assert agents[0]["system"].failed(actc.PeerError, "agent 1")


def test_a_newcomer_that_has_loaded_a_later_rate_is_no_mismatch():
    weight = torch.zeros(9, requires_grad=True)
    inner = torch.optim.Adam([weight], lr=0.1)
    fresh, weight.grad = hyperparameters_of(inner), torch.ones(9)
    inner.step()
    inner.param_groups[0]["lr"] = 0.03
    loaded = hyperparameters_of(inner)
    assert differences({0: fresh, 1: loaded}) is None and are_alike(fresh, loaded)
    assert "class: Adam on" in differences(
        {0: loaded, 1: hyperparameters_of(torch.optim.SGD([weight]))}
    )
