"""Allocating large buffers whose memory returns to the operating system when they are freed."""

import contextlib
import functools
import mmap
import os

import torch
from torch import Tensor

from .announcing import announce
from .cache import cache_folder, nameless_file
from .quota import VARIABLE, quota

_OWN_PAGES_FROM = 2**18  # bytes


@torch.inference_mode(False)  # a regrouping may happen during an evaluation
def zeros(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate a zeroed vector. A large one on the CPU is mapped directly, bypassing malloc.

    malloc keeps freed blocks of a chunk's size, so each resync would retain a copy of the state.
    """
    if device.type != "cpu" or not has_own_pages(nbytes := size * dtype.itemsize):
        return torch.zeros(size, dtype=dtype, device=device)
    mapped = None if quota.can_keep(nbytes) else in_a_file(size, dtype)
    return torch.frombuffer(map_pages(nbytes), dtype=dtype) if mapped is None else mapped


def in_a_file(size: int, dtype: torch.dtype) -> Tensor | None:
    """Zeros whose memory the kernel can take back. None if there is no room on the disk."""
    if not hasattr(os, "posix_fallocate"):  # macOS and Windows grow their swap files instead
        return None
    nbytes = size * dtype.itemsize
    with contextlib.suppress(OSError, RuntimeError), nameless_file() as file:
        os.posix_fallocate(file.fileno(), 0, nbytes)  # or a full disk would end the process
        # Python's mmap would hold a descriptor open for each buffer.
        path = f"/proc/self/fd/{file.fileno()}"
        mapped = torch.from_file(path, shared=True, size=nbytes, dtype=torch.uint8, device="cpu")
        _tell_of_files()
        return torch.from_numpy(mapped.numpy()).view(dtype)
    return None


@functools.cache
def _tell_of_files() -> None:
    announce(
        __name__,
        f"actc: to spare memory, this agent maps part of its state from files in {cache_folder()}. "
        f"That writes to the disk. More free memory, or a higher {VARIABLE}, avoids it.",
    )


def has_own_pages(nbytes: int) -> bool:
    return nbytes >= _OWN_PAGES_FROM and hasattr(mmap, "MAP_PRIVATE")


def map_pages(nbytes: int) -> mmap.mmap:
    pages = mmap.mmap(-1, nbytes, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # where there are huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    quota.count(pages, nbytes)
    return pages
