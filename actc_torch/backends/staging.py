"""Bytes on their way between the host and a device, through pinned memory on a side stream.

torch's allocator keeps pinned memory from being used again while a copy still needs it.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ..compression.packing import round_up

T = TypeVar("T")
U = TypeVar("U")

_ALIGNMENT = 16


@dataclass(slots=True)
class Pending(Generic[T]):
    """A result that a device may still be working on."""

    finish: Callable[[], T]  # once; it waits if it has to
    is_ready: Callable[[], bool] = lambda: True

    def then(self, function: Callable[[T], U]) -> "Pending[U]":
        return Pending(lambda: function(self.finish()), self.is_ready)


def offsets(sizes: Sequence[int]) -> list[int]:
    """Where parts of these sizes begin in one buffer, and last its size."""
    found = [0]
    for size in sizes:
        found.append(found[-1] + round_up(size, _ALIGNMENT))
    return found


class Staging:
    """On the CPU, where Triton's interpreter runs, torch's streams do nothing."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._module = device, torch.get_device_module(device)
        self._is_cuda = device.type == "cuda"
        self._side = self._module.Stream(device) if self._is_cuda else self._module.Stream()
        self._latest: Any = None

    def _pinned(self, size: int) -> Tensor:
        return torch.empty(size, dtype=torch.uint8, device="cpu", pin_memory=self._is_cuda)

    def download(self, data: Tensor) -> Pending[Tensor]:
        """A copy on the host, made once the work that is queued has written `data`."""
        module, host = self._module, self._pinned(len(data))
        self._side.wait_stream(module.current_stream(self._device))
        with module.stream(self._side):
            host.copy_(data, non_blocking=True)
        if self._is_cuda:
            data.record_stream(self._side)
        copied = self._latest = module.Event()
        copied.record(self._side)

        def finish() -> Tensor:
            if not copied.query():
                self._latest.synchronize()  # then those behind this one need no wait of their own
            return host

        return Pending(finish, copied.query)

    def upload(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Copies on the device, for the work that is queued next. They lie at their `offsets` in
        one buffer. The parts may be overwritten at once."""
        *starts, size = offsets([len(part) for part in parts])
        module, host = self._module, self._pinned(size)
        for start, part in zip(starts, parts, strict=True):
            host[start : start + len(part)] = part
        main = module.current_stream(self._device)
        with module.stream(self._side):
            data = torch.empty(size, dtype=torch.uint8, device=self._device)
            data.copy_(host, non_blocking=True)
        main.wait_stream(self._side)
        if self._is_cuda:
            data.record_stream(main)
        return [data[start : start + len(part)] for start, part in zip(starts, parts, strict=True)]


staging_for = functools.cache(Staging)
