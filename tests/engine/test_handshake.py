"""Agents whose kernels or systems differ are refused before any round."""

import torch

import actc_torch as actc
from actc_torch.backends import decoding_check
from actc_torch.backends.numba import backend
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
    return results


def test_agents_that_decode_or_connect_differently_are_refused():
    agents = launch(differ_in_one_way, 2)
    for each in agents:
        assert each["kernel"].failed(actc.MismatchError, "Ranks [1] decode", "Numba's cache")
    assert agents[1]["system"].failed(actc.MismatchError, "Linux and another macOS")
    assert agents[0]["system"].failed(actc.PeerError, "agent 1")
