"""Backends and devices that the test machines lack, through stand-ins."""

import pytest
import torch
import torch.distributed as dist

from actc_torch.integrations.collectives import device_for


@pytest.mark.parametrize(
    ("accelerator", "backend", "for_text", "for_its_tensors"),
    [
        ("cuda", "undefined", "cuda", "cuda"),  # a plain init_process_group()
        ("xpu", "undefined", "xpu", "xpu"),
        ("cuda", "nccl", "cuda", "cuda"),
        ("cuda", "cuda:nccl,cpu:gloo", "cpu", "cuda"),
        ("mps", "gloo", "cpu", "cpu"),
    ],
)
def test_tensors_go_where_the_backend_takes_them(
    monkeypatch, accelerator, backend, for_text, for_its_tensors
):
    device = torch.device(accelerator)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: device)
    config = str(dist.distributed_c10d.BackendConfig(backend))  # which torch keeps for the group
    monkeypatch.setattr(dist, "get_backend_config", lambda: config)
    assert (device_for().type, device_for(device).type) == (for_text, for_its_tensors)
