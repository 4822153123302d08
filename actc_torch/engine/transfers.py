"""Uncompressed movements of whole models: the time-0 exchange, averaging and recentring."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..cluster import quantized_mean
from ..cluster.process_group import ProcessGroup
from ..parameters.layout import Layout
from .neighbours import Neighbours

_SLICE = 2**18  # entries in an uncompressed message, which bounds the buffer for it


def mix_exactly(mesh: ProcessGroup, wiring: Neighbours, what: str, q: Tensor, gap: Tensor) -> None:
    """Share `q` with the neighbours, and add this agent's entry of C q to `gap`."""
    mesh.reach([*wiring.senders, *wiring.receivers], what)
    for outgoing, part in zip(q.cpu().split(_SLICE), gap.split(_SLICE), strict=True):
        sends = mesh.dispatch(outgoing, wiring.receivers)
        for sender in wiring.senders:
            incoming = mesh.expect(outgoing.nbytes, sender).take_as(outgoing, what)
            part.add_(incoming.sub_(outgoing).to(gap.device), alpha=wiring.shares[sender])
        mesh.wait(sends, what)


def recentre(mesh: ProcessGroup, values: Tensor, weight: float, what: str) -> int:
    """Subtract the agents' weighted mean. Returns the bytes sent, which count as the round's."""
    before = mesh.meter.bytes
    for part in values.split(4 * _SLICE):
        mean = (weight * part).cpu()
        mesh.sum(mean, what)
        part.sub_(mean.to(part.device))
    sent, mesh.meter.bytes = mesh.meter.bytes - before, before
    return sent


def average(
    mesh: ProcessGroup,
    layout: Layout,
    what: str,
    extra: Iterable[Tensor] = (),
    precision: float | None = None,
) -> list[Tensor]:
    """`extra` is added first. Its parts run end to end over the first entries of their type."""
    means = [layout.read(chunk, chunk.zeros("cpu")) for chunk in layout.chunks]
    unmet = list(means)
    for part in extra:
        for index, mean in enumerate(unmet):
            count = min(len(part), len(mean)) if mean.dtype == part.dtype else 0
            mean[:count] += part[:count].cpu()
            part, unmet[index] = part[count:], mean[count:]
    for chunk, mean in zip(layout.chunks, means, strict=True):
        if precision and mesh.peers:
            lengths = [stop - start for _, start, stop, _ in chunk.pieces]
            quantized_mean.mean_(mesh, mean.split(lengths), precision, what)
        else:
            mean /= len(mesh.members)  # first, because a sum could overflow
            mesh.sum(mean, what)
    return means


@torch.no_grad()
def swap(layout: Layout, values: list[Tensor]) -> None:
    """Exchange the tensors' values with `values`. Doing it twice restores every bit."""
    for chunk in layout.chunks:
        previous = layout.read(chunk, chunk.zeros("cpu"))
        layout.write(chunk, values[chunk.index])
        values[chunk.index] = previous


def share(mesh: ProcessGroup, data: bytes | None, root: int) -> bytes | None:
    """The bytes of `root`, on every agent."""
    what = "broadcast()"
    if (size := mesh.gather(len(data or b""), what).get(root)) is None:
        return None
    buffer = bytearray(data or b"") if mesh.agent == root else bytearray(size)
    if size:
        for part in torch.frombuffer(buffer, dtype=torch.uint8).split(4 * _SLICE):
            mesh.broadcast(part, root, what)
    return bytes(buffer)
