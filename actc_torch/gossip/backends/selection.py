"""The one place that chooses a backend: Triton where it works, else Numba, else plain torch."""

import functools
import warnings
from collections.abc import Sequence

import torch

from ...compression import Compressor
from ...parameters.layout import Chunk, Layout
from .base import Backend
from .device_check import check_on_device
from .messages import Message
from .numba.backend import NumbaBackend
from .numba.warm_up import compile_kernels
from .plain import PlainBackend
from .staging import TRITON_VARIABLE
from .triton import availability, self_check


class Backends:
    """The backends that one layout can use, the fastest first.

    Building the first for a GPU compiles and checks the Triton kernels there.
    """

    def __init__(self, layout: Layout, compressors: Sequence[Compressor]) -> None:
        self._layout, self._compressors = layout, compressors
        self._ranked: list[Backend] = [NumbaBackend(), PlainBackend()]
        first = layout.chunks[0]  # the float32 chunks come first, and share a device
        has_kernels = first.dtype == torch.float32 and any(map(availability.has_codec, compressors))
        if has_kernels and runs_triton(first.device):
            from .triton.backend import TritonBackend  # Triton is slow to import

            self._ranked.insert(0, TritonBackend(first.device))

    def select(self, chunk: Chunk, messages: Sequence[Message] = ()) -> Backend:
        """The backend for one operation on the chunk, which encodes or decodes these messages."""
        return self._first(chunk, [message.compressor for message in messages])

    def _first(self, chunk: Chunk, compressors: Sequence[Compressor]) -> Backend:
        return next(each for each in self._ranked if each.supports(chunk, compressors))

    def warn_without_triton(self) -> None:
        first = self._layout.chunks[0]
        if availability.why_not(first.device) == availability.NOT_INSTALLED:
            warnings.warn(
                f"Triton is not installed, so rounds on {first.device} run as plain torch, with "
                f"thousands of launches for a large model. Install it, or set {TRITON_VARIABLE}=0 "
                "to say that this is meant.",
                RuntimeWarning,
                stacklevel=2,
            )

    def warm_up(self, may_stagger: bool) -> None:
        """Compile or load the Numba kernels if a round will use them, or check plain torch."""
        first = self._layout.chunks[0]
        chosen = {each.spec: (each, self._first(first, [each])) for each in self._compressors}
        if any(isinstance(backend, NumbaBackend) for _, backend in chosen.values()):
            compile_kernels(self._compressors, may_stagger)
        for compressor, backend in chosen.values():
            if isinstance(backend, PlainBackend) and first.device.type != "cpu":
                check_on_device(compressor, first.device)


@functools.cache
def runs_triton(device: torch.device) -> bool:
    """Whether rounds on this device use the Triton kernels. It warns if they fail their check."""
    if availability.why_not(device):
        return False
    if cause := self_check.fault(device):
        warnings.warn(
            f"The Triton kernels fail their check on {device} ({cause}). Rounds use the reference "
            "instead, which is right but slower. Run `actc doctor`, or set "
            f"{TRITON_VARIABLE}=0.",
            RuntimeWarning,
            stacklevel=2,
        )
    return not cause
