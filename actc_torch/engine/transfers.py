"""Uncompressed movements of whole models: the time-0 exchange, copying and averaging."""

import torch
from torch import Tensor

from ..transport.mesh import BULK_TAG, Mesh
from .layout import CHUNK, Layout
from .state import State
from .wiring import Wiring

_SLICE = 2**18  # entries in an uncompressed message, which bounds the buffer for it


def copy_from(root: int, mesh: Mesh, layout: Layout, adopt: bool, what: str) -> None:
    """Broadcast the values of `root`. Agents that do not `adopt` them only pass them on."""
    for chunk in layout.chunks:
        values = layout.read(chunk, chunk.zeros("cpu"))
        mesh.broadcast(values, root, what)
        if adopt:
            layout.write(chunk, values)


def exchange_at_time_zero(
    mesh: Mesh, state: State, wiring: Wiring, identical: bool, what: str
) -> None:
    """Take the parameters as q, share them once, and set the gap to C q.

    The parameters are written only at the end, so a failure leaves them as they were.
    """
    layout = state.layout
    for chunk, base, gap in zip(layout.chunks, state.base, state.gap, strict=True):
        layout.read(chunk, base)
        if chunk.index in state.anchors:
            state.anchors[chunk.index].copy_(base)
        if not identical:
            _mix_uncompressed(mesh, wiring, base, gap, what)
    if not identical and not state.rule.pull:
        for chunk, base, gap in zip(layout.chunks, state.base, state.gap, strict=True):
            layout.write(chunk, base.add_(gap))


def _mix_uncompressed(mesh: Mesh, wiring: Wiring, q: Tensor, gap: Tensor, what: str) -> None:
    buffer = torch.empty(min(len(q), _SLICE), dtype=q.dtype, device="cpu")
    for outgoing, part in zip(q.cpu().split(_SLICE), gap.split(_SLICE), strict=True):
        incoming = buffer[: len(outgoing)]
        sends = [mesh.isend(outgoing, peer, BULK_TAG) for peer in wiring.receivers]
        for sender in wiring.senders:
            mesh.wait([mesh.irecv(incoming, sender, BULK_TAG)], what)
            part.add_(incoming.sub_(outgoing).to(gap.device), alpha=wiring.shares[sender])
        mesh.wait(sends, what)


def average(mesh: Mesh, layout: Layout, what: str) -> list[Tensor]:
    means = []
    for chunk in layout.chunks:
        means.append(layout.read(chunk, chunk.zeros("cpu")))
        means[-1] /= len(mesh.members)  # first, because a sum could overflow
        mesh.sum(means[-1], what)
    return means


@torch.no_grad()
def swap(layout: Layout, values: list[Tensor]) -> None:
    """Exchange the tensors' values with `values`. Doing it twice restores every bit."""
    for chunk in layout.chunks:
        previous = layout.read(chunk, chunk.zeros("cpu"))
        layout.write(chunk, values[chunk.index])
        values[chunk.index] = previous


def restore(state: State) -> None:
    """Put back the parameters that the time-0 exchange ended with."""
    state.layout.follow()
    for chunk, base in zip(state.layout.chunks, state.base, strict=True):
        state.layout.write(chunk, base)


def share(mesh: Mesh, data: bytes | None, root: int) -> bytes | None:
    """The bytes of `root`, on every agent."""
    what = "broadcast()"
    if (size := mesh.gather(len(data or b""), what).get(root)) is None:
        return None
    buffer = bytearray(data or b"") if mesh.agent == root else bytearray(size)
    if size:
        for part in torch.frombuffer(buffer, dtype=torch.uint8).split(4 * CHUNK):
            mesh.broadcast(part, root, what)
    return bytes(buffer)
