"""Allocating large buffers whose memory returns to the operating system when they are freed."""

import contextlib
import mmap

import torch
from torch import Tensor

_OWN_PAGES_FROM = 2**18  # bytes


@torch.inference_mode(False)  # a regrouping may happen during an evaluation
def zeros(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate a zeroed vector. A large one on the CPU is mapped directly, bypassing malloc.

    malloc keeps freed blocks of a chunk's size, so each resync would retain a copy of the state.
    """
    if device.type != "cpu" or not has_own_pages(nbytes := size * dtype.itemsize):
        return torch.zeros(size, dtype=dtype, device=device)
    return torch.frombuffer(map_pages(nbytes), dtype=dtype)


def has_own_pages(nbytes: int) -> bool:
    return nbytes >= _OWN_PAGES_FROM and hasattr(mmap, "MAP_PRIVATE")


def map_pages(nbytes: int) -> mmap.mmap:
    pages = mmap.mmap(-1, nbytes, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # where there are huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages
