"""Sending a whole model without compression: for a start, an average or recentring."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._utils.memory import zeros
from ..gossip.corrections.drift import RECENTRE_EVERY
from ..gossip.neighbours import Neighbours
from ..parameters.layout import Layout
from . import quantized_mean
from .notices import announce_transfer
from .process_group import ProcessGroup

_SLICE = 2**18  # entries in an uncompressed message, which bounds the buffer for it
_QUANTIZED_SHARE = 0.25  # of the bytes, for a mean at a stated precision


def mix_exactly(group: ProcessGroup, neighbours: Neighbours, q: Tensor, what: str) -> Tensor:
    """Share `q` with the neighbours, and return this agent's entry of C q."""
    group.connect_to([*neighbours.senders, *neighbours.receivers], what)
    mixed = zeros(len(q), q.dtype, q.device)
    for outgoing, part in zip(q.cpu().split(_SLICE), mixed.split(_SLICE), strict=True):
        sends = group.send_copy(outgoing, neighbours.receivers)
        for sender in neighbours.senders:
            incoming = group.post_receive(outgoing.nbytes, sender).take_as(outgoing, what)
            part.add_(incoming.sub_(outgoing).to(q.device), alpha=neighbours.shares[sender])
        group.wait(sends, what)
    return mixed


def recentre(group: ProcessGroup, values: Tensor, weight: float, what: str) -> int:
    """Subtract the agents' weighted mean. Returns the bytes sent, which count as the round's."""
    before = group.meter.bytes
    for part in values.split(4 * _SLICE):
        mean = (weight * part).cpu()
        group.all_reduce(mean, what)
        part.sub_(mean.to(part.device))
    sent, group.meter.bytes = group.meter.bytes - before, before
    return sent


def _all_reduce_bytes(group: ProcessGroup, layout: Layout) -> float:
    nbytes = sum(chunk.size * chunk.dtype.itemsize for chunk in layout.chunks)
    return 2 * len(group.peers) / len(group.members) * nbytes


def announce_recentring(group: ProcessGroup, layout: Layout) -> None:
    """Collective: log what drift correction's all-reduces of its two buffers will cost."""
    what = f"over every {RECENTRE_EVERY} rounds, drift correction"
    advice = "A slow link is better served without a sparse topology or local_steps."
    announce_transfer(group, 2 * _all_reduce_bytes(group, layout), what, advice)


def announce_mean(
    group: ProcessGroup, layout: Layout, what: str, precision: float | None = None, advice: str = ""
) -> None:
    """Collective: log what an all-reduce of the layout's tensors will cost."""
    nbytes = _all_reduce_bytes(group, layout) * (_QUANTIZED_SHARE if precision else 1)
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
        for part in torch.frombuffer(buffer, dtype=torch.uint8).split(4 * _SLICE):
            group.broadcast(part, root, what)
    return bytes(buffer)
