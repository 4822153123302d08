"""Sending a whole model without compression: for a start or an average."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..parameters.layout import Layout
from . import quantized_mean
from .notices import announce_transfer
from .process_group import ProcessGroup

SLICE = 2**18  # entries in an uncompressed message, which bounds the buffer for it
_QUANTIZED_SHARE = 0.25  # of the bytes, for a mean at a stated precision


def all_reduce_bytes(group: ProcessGroup, layout: Layout) -> float:
    nbytes = sum(chunk.size * chunk.dtype.itemsize for chunk in layout.chunks)
    return 2 * len(group.peers) / len(group.members) * nbytes


def announce_mean(
    group: ProcessGroup, layout: Layout, what: str, precision: float | None = None, advice: str = ""
) -> None:
    """Collective: log what an all-reduce of the layout's tensors will cost."""
    nbytes = all_reduce_bytes(group, layout) * (_QUANTIZED_SHARE if precision else 1)
    announce_transfer(group, nbytes, f"{what}, by an estimate," if precision else what, advice)


def average(
    group: ProcessGroup,
    layout: Layout,
    what: str,
    extra: Iterable[Tensor] = (),
    precision: float | None = None,
    advice: str = "",
) -> list[Tensor]:
    """The agents' mean of each chunk, on the CPU.

    `extra` is added first. Its parts run end to end over the first entries of their type.
    """
    announce_mean(group, layout, what, precision, advice)
    means = [layout.read(chunk, chunk.zeros("cpu")) for chunk in layout.chunks]
    unmet = list(means)
    for part in extra:
        for index, mean in enumerate(unmet):
            count = min(len(part), len(mean)) if mean.dtype == part.dtype else 0
            mean[:count] += part[:count].cpu()
            part, unmet[index] = part[count:], mean[count:]
    for chunk, mean in zip(layout.chunks, means, strict=True):
        if precision and group.peers:
            lengths = [stop - start for _, start, stop, _ in chunk.pieces]
            quantized_mean.mean_(group, mean.split(lengths), precision, what)
        else:
            mean /= len(group.members)  # first, because a sum could overflow
            group.all_reduce(mean, what)
    return means


@torch.no_grad()
def swap(layout: Layout, values: list[Tensor]) -> None:
    """Exchange the tensors' values with `values`. Doing it twice restores every bit."""
    for chunk in layout.chunks:
        previous = layout.read(chunk, chunk.zeros("cpu"))
        layout.write(chunk, values[chunk.index])
        values[chunk.index].copy_(previous)


def broadcast_bytes(group: ProcessGroup, data: bytes | None, root: int) -> bytes | None:
    """The bytes of `root`, on every agent."""
    what = "broadcast()"
    if (size := group.gather(len(data or b""), what).get(root)) is None:
        return None
    announce_transfer(group, size, "passing on a checkpoint", "Copy the files to every host first.")
    buffer = bytearray(data or b"") if group.agent == root else bytearray(size)
    if size:
        for part in torch.frombuffer(buffer, dtype=torch.uint8).split(4 * SLICE):
            group.broadcast(part, root, what)
    return bytes(buffer)
