"""Large temporary tensors whose memory is used again once they are dropped.

With malloc, touching a fresh temporary costs five times as much as filling it, and the blocks that
it retains add up to copies of the model. The pool never holds more than was once in use together.
"""

import mmap
import threading
import weakref
from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .memory import has_own_pages, in_a_file, map_pages
from .quota import quota

_SLACK = 1.35  # the most by which a buffer may be too large

_lock = threading.Lock()
_idle: list[mmap.mmap] = []  # from the oldest on
_dropped = deque[mmap.mmap]()  # a finalizer may run anywhere, so it takes no lock


def empty(size: int, dtype: torch.dtype) -> Tensor:
    """A flat tensor on the CPU, with any contents."""
    if not has_own_pages(nbytes := size * dtype.itemsize):
        return torch.empty(size, dtype=dtype, device="cpu")
    if (pages := _take(nbytes)) is None:
        if nbytes > quota.room and (mapped := in_a_file(size, dtype)) is not None:
            return mapped  # not pooled: if it is dropped soon, it never reaches the disk
        pages = map_pages(nbytes)
    holder = np.frombuffer(pages, np.uint8, nbytes)  # it lives as long as any view of the tensor
    weakref.finalize(holder, _dropped.append, pages).atexit = False
    return torch.from_numpy(holder).view(dtype)


def empty_like(tensor: Tensor) -> Tensor:
    return empty(tensor.numel(), tensor.dtype).view(tensor.shape)


def cat(parts: Sequence[Tensor]) -> Tensor:
    """Flat tensors of one type, on any device."""
    out = empty(sum(map(len, parts)), parts[0].dtype) if parts[0].is_cpu else None
    return torch.cat(tuple(parts), out=out)


def _take(nbytes: int) -> mmap.mmap | None:
    """An idle buffer that fits. If there is none, others are freed to make room for a new one."""
    with _lock:
        while _dropped:
            _idle.append(_dropped.popleft())
        if fitting := [each for each in _idle if nbytes <= len(each) <= _SLACK * nbytes]:
            _idle.remove(pages := min(reversed(fitting), key=len))
            return pages
        owed = max(nbytes, nbytes - quota.room)
        while _idle and owed > 0:
            owed -= len(_idle.pop(0))
    return None


def release_idle() -> None:
    with _lock:
        _idle.clear()
        _dropped.clear()
