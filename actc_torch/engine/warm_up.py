"""Compiling or loading the kernels while no neighbour is waiting."""

from collections.abc import Sequence

import torch

from ..backends.messages import Message
from ..backends.numba.backend import Fused, is_fused
from ..compression import Compressor
from ..options import Options
from ..parameters.layout import Layout
from ..recursions.actc import ACTC
from ..recursions.passes import Passes
from ..recursions.staggered import Staggered
from ..recursions.staggered_passes import StaggeredPasses


def compile_kernels(compressors: Sequence[Compressor], may_stagger: bool = False) -> None:
    if not (fused := next(filter(is_fused, compressors), None)):
        return
    layout = Layout([torch.zeros(8, dtype=torch.float32, device="cpu")])
    passes, (chunk,) = Passes(ACTC(layout, 1.0, 1.0, None)), layout.chunks
    message = Message(fused, 0, torch.zeros(fused.nbytes(8), dtype=torch.uint8, device="cpu"))
    passes.compress(chunk, message).finish()
    passes.combine(chunk, [message])
    Fused(passes.recursion).nudge(chunk, chunk.zeros(), 0.0)
    if may_stagger:
        staggered = StaggeredPasses(Staggered(layout, 1.0, Options()))
        staggered.apply(chunk, 1, 1, [message, message], message)
