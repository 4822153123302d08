"""Trying the Triton kernels on the user's own device, against the plain recursions on the CPU."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ...compression import Compressor, make_compressor
from ...compression.geometry import TILE
from ...corrections.drift import Drift
from ...engine.progress import Progress
from ...options import Options
from ...parameters.layout import Layout
from ...recursions.base import Recursion
from ...recursions.fresh_mixing import FreshMixing
from ...recursions.passes import Passes
from ...recursions.residual_feedback import ResidualFeedback
from ...recursions.staggered import Staggered
from ...recursions.staggered_passes import StaggeredPasses
from ..messages import Message
from ..numba.backend import has_gpu_kernels
from . import availability

_SIZES = (TILE - 100, 403)  # a whole tile of two tensors, a whole block, and a part of one
_TIPPED = 0.05  # of a message's length: rounding may tip a few entries to their other level


def _drift(layout: Layout) -> Drift:
    return Drift(layout, 0.25, 1, Progress())


#: The recursion, the second tensor's type, and the compressors of a neighbour and of the agent.
_CASES: list[tuple[Callable[[Layout], Recursion], torch.dtype, str, str]] = [
    (lambda on: ResidualFeedback(on, 0.5, 0.8, _drift(on)), torch.bfloat16, "eden:2", "qsgd:7"),
    (
        lambda on: FreshMixing(on, 0.5, 0.8, _drift(on), 0, {0: 0.5}),
        torch.bfloat16,
        "qsgd:4",
        "eden:1",
    ),
    (lambda on: Staggered(on, 0.5, Options()), torch.float32, "eden:1", "eden:0.5"),
]


@functools.cache
def fault(device: torch.device) -> str:
    """What is wrong with the kernels on this device, if anything. It compiles them all."""
    try:
        from .kernels.rounds import IS_INTERPRETED

        if (device.type == "cpu") != IS_INTERPRETED:
            return f"TRITON_INTERPRET=1 and {availability.VARIABLE}=cpu work only together"
        with _plain_torch():
            for case in _CASES:
                if differing := _compare(device, *case):
                    return f"{differing} differs from the reference's"
    except Exception as error:  # a compiler can raise anything
        return f"{type(error).__name__}: {str(error).strip()[-300:]}"
    return ""


@functools.cache
def _runs_triton(device: torch.device) -> bool:
    if availability.obstacle(device):
        return False
    if cause := fault(device):
        warnings.warn(
            f"The Triton kernels fail their check on {device} ({cause}). Rounds use the reference "
            f"instead, which is right but slower. Run `actc doctor`, or set "
            f"{availability.VARIABLE}=0.",
            RuntimeWarning,
            stacklevel=2,
        )
    return not cause


def triton_device(layout: Layout, compressors: Iterable[Compressor]) -> torch.device | None:
    """Where the kernels are to run these chunks, if anywhere. The first call tries them."""
    first = layout.chunks[0]  # the float32 ones come first, and share a device
    is_suited = first.dtype == torch.float32 and any(map(has_gpu_kernels, compressors))
    return first.device if is_suited and _runs_triton(first.device) else None


@contextlib.contextmanager
def _plain_torch() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
        yield


def _compare(
    device: torch.device,
    build: Callable[[Layout], Recursion],
    dtype: torch.dtype,
    theirs: str,
    own: str,
) -> str:
    size, results = sum(_SIZES), []
    for is_tried in (False, True):
        generator = torch.Generator().manual_seed(0)
        noise = functools.partial(torch.randn, generator=generator, dtype=torch.float32)
        place = device if is_tried else torch.device("cpu")
        tensors = [noise(_SIZES[0]).to(place), noise(_SIZES[1]).to(dtype).to(place)]
        recursion = build(layout := Layout(tensors))
        for buffer in filter(Tensor.is_floating_point, recursion.buffers()):
            buffer.copy_(noise(len(buffer)))
        kind = StaggeredPasses if isinstance(recursion, Staggered) else Passes
        passes, (chunk,) = kind(recursion, device if is_tried else None), layout.chunks
        codec, reference = make_compressor(own, fused=is_tried), make_compressor(own, fused=False)
        payload = torch.empty(codec.nbytes(size), dtype=torch.uint8)
        if not passes.compress(chunk, Message(codec, 2**32 - 5, payload)).finish():
            return "a message"
        sent = reference.decode(payload, size, 2**32 - 5)
        passes.after_sending()
        messages = [  # the same on both sides, whatever has tipped
            Message(
                make_compressor(spec, fused=is_tried),
                seed,
                make_compressor(spec, fused=False).encode(noise(size), seed),
                0.3,
            )
            for seed, spec in enumerate((theirs, own))
        ]
        passes.apply(chunk, 1, 1, messages, messages[-1])
        results.append([sent, *(each.cpu() for each in (*tensors, *recursion.buffers()))])
    (expected, *wanted), (sent, *found) = results
    if not (sent - expected).norm() <= _TIPPED * expected.norm():
        return "a message"
    for first, second in zip(wanted, found, strict=True):
        slack = 2**-7 if first.dtype == torch.bfloat16 else 1e-5
        if not torch.allclose(first, second, rtol=slack, atol=1e-5):
            return "the state after a round"
    return ""
