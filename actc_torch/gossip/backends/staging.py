"""Copying bytes between the host and a GPU without a wait, through pinned memory on a side stream.

torch's allocator keeps pinned memory from being used again while a copy still needs it.
"""

import functools
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils.cuda_threads import on_stream
from ..._utils.host_copies import Pending
from ...compression.packing import round_up

#: "0" turns the Triton kernels off. "cpu" gives them the CPU's tensors, under TRITON_INTERPRET=1.
TRITON_VARIABLE = "ACTC_TRITON"
_ALIGNMENT = 16


def is_staged(device: torch.device) -> bool:
    """Whether payloads reach this device through `Staging`, as the Triton kernels need."""
    setting = os.environ.get(TRITON_VARIABLE) or "1"
    if setting not in ("0", "1", "cpu"):
        raise ValueError(
            f"{TRITON_VARIABLE} is {setting!r}. Set it to 0 to do without Triton, or unset it."
        )
    return setting != "0" and device.type == ("cpu" if setting == "cpu" else "cuda")


def offsets(sizes: Sequence[int]) -> list[int]:
    """Where parts of these sizes begin in one buffer, and last its size."""
    found = [0]
    for size in sizes:
        found.append(found[-1] + round_up(size, _ALIGNMENT))
    return found


class Staging:
    """The side stream of one device, with uploads and downloads on it.

    On the CPU, where Triton's interpreter runs, torch's streams do nothing.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._module = device, torch.get_device_module(device)
        self._is_cuda = device.type == "cuda"
        self._side = self._module.Stream(device) if self._is_cuda else self._module.Stream()
        self._on = on_stream if self._is_cuda else self._module.stream
        self._latest: Any = None

    def _pinned(self, size: int) -> Tensor:
        return torch.empty(size, dtype=torch.uint8, device="cpu", pin_memory=self._is_cuda)

    def download(self, data: Tensor, into: Tensor | None = None) -> Pending[Tensor]:
        """A copy on the host, made once the queued work has written `data`. Finishing it also
        fills `into`."""
        module, host = self._module, self._pinned(len(data))
        self._side.wait_stream(module.current_stream(self._device))
        with self._on(self._side):
            host.copy_(data, non_blocking=True)
        if self._is_cuda:
            data.record_stream(self._side)
        copied = self._latest = module.Event()
        copied.record(self._side)

        def finish() -> Tensor:
            if not copied.query():
                self._latest.synchronize()  # then those behind this one need no wait of their own
            return host if into is None else into.copy_(host)

        return Pending(finish, copied.query)

    def upload(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Copies on the device, for the work that is queued next. They lie at their `offsets` in
        one buffer. The parts may be overwritten at once."""
        *starts, size = offsets([len(part) for part in parts])
        module, host = self._module, self._pinned(size)
        for start, part in zip(starts, parts, strict=True):
            host[start : start + len(part)] = part
        main = module.current_stream(self._device)
        with self._on(self._side):
            data = torch.empty(size, dtype=torch.uint8, device=self._device)
            data.copy_(host, non_blocking=True)
        main.wait_stream(self._side)
        if self._is_cuda:
            data.record_stream(main)
        return [data[start : start + len(part)] for start, part in zip(starts, parts, strict=True)]


staging_for = functools.cache(Staging)
