"""Letting a thread of ours call CUDA without disturbing the training loop or another GPU."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator
from typing import Any

import torch

_RELAXED = 2  # a mode of stream capture, in CUDA and in HIP


def prepare_thread(device: torch.device) -> None:
    """Call it in a new thread, before that touches the device or pinned memory.

    A thread starts on GPU 0, where its first call would open a context. And while any thread
    captures a CUDA graph, another's allocation or event query fails, and ends the capture.
    """
    if device.type != "cuda":
        return
    torch.cuda.set_device(device)
    with contextlib.suppress(OSError, AttributeError):  # a build whose driver has another name
        _exchange_capture_mode()(ctypes.byref(ctypes.c_int(_RELAXED)))


def _exchange_capture_mode() -> Any:
    """torch calls it in its own threads, and does not offer it to Python."""
    if torch.version.hip:
        return ctypes.CDLL(torch._C.__file__).hipThreadExchangeStreamCaptureMode
    driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    return driver.cuThreadExchangeStreamCaptureMode


@contextlib.contextmanager
def on_stream(stream: Any) -> Iterator[None]:
    """`torch.cuda.stream`, which on leaving would select the thread's device, and so open it."""
    with torch.cuda.device(stream.device), torch.cuda.stream(stream):
        yield


def is_capturing() -> bool:
    """Whether this thread is capturing a CUDA graph."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
