"""Giving agents the values of one of them: digests first, then only the tensors that differ."""

import itertools
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from ..compression.packing import as_bytes, from_bytes
from ..errors import MismatchError
from ..parameters.layout import boxes, describe
from ..transport.mesh import Mesh
from . import handshake

_BATCH = 2**18


def copy_differing(
    mesh: Mesh,
    tensors: Mapping[str, Tensor],
    root: int,
    adopters: Sequence[int],
    what: str,
    strict: bool = False,
) -> None:
    """Other agents than `adopters` only pass the values on.

    A tensor whose name, type or shape differs between agents is an error if `strict`. Otherwise
    it is left alone: once a model has run, a buffer may be a cache that grows as it likes.
    """
    own = {name: [describe(tensor), _digest(tensor)] for name, tensor in tensors.items()}
    listings = mesh.gather(own, what)
    kinds = {
        agent: {f"parameter or buffer {name}": entry[0] for name, entry in listing.items()}
        for agent, listing in listings.items()
    }
    if strict and (problem := handshake.differences(kinds)):
        raise MismatchError(problem)
    differing = [
        tensors[name]
        for name, (kind, digest) in listings[root].items()
        if all(name in listing and listing[name][0] == kind for listing in listings.values())
        and any(listings[agent][name][1] != digest for agent in adopters)
    ]
    for batch in _batches(differing):
        data = torch.cat([_bytes_of(box) for box in batch])
        mesh.broadcast(data, root, what)
        if mesh.agent in adopters and mesh.agent != root:
            for box, part in zip(batch, data.split([box.nbytes for box in batch]), strict=True):
                box.copy_(from_bytes(part, box.dtype).view(box.shape))


def _batches(tensors: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """Views of `_BATCH` entries in all: a broadcast costs a trip, so small tensors share one."""
    batch: list[Tensor] = []
    room = _BATCH
    for tensor in tensors:
        start = 0
        while count := min(room, tensor.numel() - start):
            batch += boxes(tensor.detach(), start, start + count)
            start, room = start + count, room - count
            if not room:
                yield batch
                batch, room = [], _BATCH
    if batch:
        yield batch


def _bytes_of(box: Tensor) -> Tensor:
    return as_bytes(box.cpu().resolve_conj())


def _digest(tensor: Tensor) -> int:
    checksum = 0
    for box in itertools.chain.from_iterable(_batches([tensor])):
        checksum = zlib.crc32(_bytes_of(box).numpy().data, checksum)
    return checksum
