"""Copies between a device and the host, which on CUDA do not make the caller wait.

Any other device gets plain copies, so it needs nothing but what every backend of torch has.
"""

import contextlib
import functools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .buffer_pool import empty_like
from .cuda_threads import on_stream

T = TypeVar("T")

_POLL_SECONDS = 0.0005


def has_streams(device: torch.device) -> bool:
    """Whether copies can run behind the caller's back, and a second thread may use the device."""
    return device.type == "cuda"


def _event_after_queued_work(device: torch.device) -> Any:
    return torch.cuda.current_stream(device).record_event()


@functools.cache
def _side_stream(device: torch.device) -> Any:
    # torch deals out its streams in turn. One of the usual priority may be capturing a graph.
    return torch.cuda.Stream(device, priority=-1)


def on_side_stream(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Inside, work on the device does not queue behind the training loop's."""
    is_cuda = device.type == "cuda"
    return on_stream(_side_stream(device)) if is_cuda else contextlib.nullcontext()


def _to_host(tensors: Sequence[Tensor]) -> Tensor:
    """A contiguous copy of them all."""
    first = tensors[0]
    if first.is_cpu and len(tensors) == 1:
        return empty_like(first).copy_(first)
    joined = torch.cat([each.reshape(-1) for each in tensors]) if len(tensors) > 1 else first
    is_queued = has_streams(first.device)
    return joined.to("cpu", non_blocking=is_queued, memory_format=torch.contiguous_format)


@dataclass(slots=True)
class Pending(Generic[T]):
    """A result that a device may still be working on."""

    finish: Callable[[], T]  # it waits if it has to
    is_ready: Callable[[], bool] = lambda: True

    @staticmethod
    def done(result: T) -> "Pending[T]":
        return Pending(lambda: result)


class Download:
    """Copies on the host of tensors as they are now. Those of one device and type travel as one."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        groups: dict[tuple, list[int]] = defaultdict(list)
        for place, tensor in enumerate(tensors):
            groups[tensor.device, tensor.dtype].append(place)
        self._copies: list[Tensor] = list(tensors)
        for places in groups.values():
            flat = _to_host([tensors[place] for place in places]).view(-1)
            parts = flat.split([tensors[place].numel() for place in places])
            for place, part in zip(places, parts, strict=True):
                self._copies[place] = part.view(tensors[place].shape)
        devices = {device for device, _ in groups if has_streams(device)}
        self._events = list(map(_event_after_queued_work, devices))

    def is_ready(self) -> bool:
        return all(event.query() for event in self._events)

    def result(self) -> list[Tensor]:
        while not self.is_ready():
            time.sleep(_POLL_SECONDS)
        return self._copies


def pinned_for(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor in memory from which `upload` does not wait. It may be a copy."""
    if device.type != "cuda":
        return tensor
    with torch.cuda.device(device):
        return tensor.pin_memory()


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on the device. The caller must not change it afterwards."""
    return pinned_for(tensor, device).to(device, non_blocking=has_streams(device))
