"""Which backend a chunk and its messages get."""

import pytest
import torch

from actc_torch import make_compressor
from actc_torch.gossip.backends import selection
from actc_torch.gossip.backends.messages import Message
from actc_torch.parameters.layout import Layout


@pytest.mark.parametrize(
    ("tensor", "specs", "expected"),
    [
        (torch.zeros(4), ["eden:1", "qsgd:4", "none"], "NumbaBackend"),
        (torch.zeros(4, dtype=torch.bfloat16), ["eden:1"], "NumbaBackend"),
        (torch.zeros(4, dtype=torch.float64), ["eden:1"], "PlainBackend"),
        (torch.zeros(4), ["eden:1", "randk:0.5"], "PlainBackend"),
    ],
)
def test_the_kernels_take_float32_state_if_they_have_every_codec(tensor, specs, expected):
    layout, compressors = Layout([tensor]), [make_compressor(spec) for spec in specs]
    messages = [Message(each, 0, torch.empty(0)) for each in compressors]
    backend = selection.Backends(layout, compressors).select(layout.chunks[0], messages)
    assert type(backend).__name__ == expected


@pytest.mark.parametrize(("device", "compilations"), [("cpu", 1), ("meta", 0)])
def test_only_state_on_the_cpu_compiles_the_numba_kernels(monkeypatch, device, compilations):
    monkeypatch.setattr(selection, "check_on_device", lambda *_: None)  # meta has no values
    calls, layout = [], Layout([torch.zeros(4)])
    layout.chunks[0].device = torch.device(device)
    monkeypatch.setattr(selection, "compile_kernels", lambda *arguments: calls.append(arguments))
    selection.Backends(layout, [make_compressor("eden:1")]).warm_up(may_stagger=True)
    assert len(calls) == compilations
