"""Compiling the Numba kernels, or loading them from disk, before any other agent waits for it."""

from collections.abc import Sequence

import torch

from ....compression import Compressor
from ....parameters.layout import Layout
from ..fused import is_fused
from ..messages import Message
from ..operands import Step, Weights
from .backend import NumbaBackend


def compile_kernels(compressors: Sequence[Compressor], may_stagger: bool = False) -> None:
    """Run each kernel once on a tiny tensor. Only staggered rounds need the last two."""
    if not (codec := next(filter(is_fused, compressors), None)):
        return
    backend, layout = NumbaBackend(), Layout([torch.zeros(8, dtype=torch.float32, device="cpu")])
    (chunk,) = layout.chunks
    weights, buffer = Weights(layout, chunk, chunk.zeros()), chunk.zeros()
    message = Message(codec, 0, torch.zeros(codec.nbytes(8), dtype=torch.uint8, device="cpu"))
    backend.encode(Step(weights), message)
    backend.combine(weights, [message], gap=buffer, zeta=1.0)
    backend.add(layout, chunk, buffer, 0.0)
    if may_stagger:
        backend.set_aside(weights, buffer, None)
        backend.replace_by_mean(
            weights,
            [message] * 2,
            sent=buffer,
            residual=buffer,
            guess=None,
            new_lead=0.0,
            trust=1.0,
        )
