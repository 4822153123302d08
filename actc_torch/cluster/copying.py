"""Copying one agent's tensors to others: checksums travel first, then only what differs."""

import itertools
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from ..compression.packing import as_bytes, from_bytes
from ..errors import MismatchError
from ..parameters.layout import boxes, describe
from . import agreement
from .notices import announce_transfer
from .process_group import ProcessGroup

_BATCH = 2**18
_SAMPLES = 256
_ADVICE = "Only what differs travels, so give every agent the same seed or pretrained weights."

Listing = dict[str, list]  # for each name, the type and shape, and a checksum


def copy_differing(
    group: ProcessGroup,
    tensors: Mapping[str, Tensor],
    root: int,
    adopters: Sequence[int],
    what: str,
    strict: Collection[str] = (),
    by_position: bool = False,
    is_quick: bool = False,
) -> None:
    """Collective: the `adopters` take the values of `root`, and the others only pass them on.

    A tensor whose name, type or shape differs between agents is an error if it is named in
    `strict`. Otherwise it is left alone: a buffer may be a cache that grows as it likes.
    If it `is_quick`, it compares only a sample of each large tensor.
    """
    lenient = sorted(tensors.keys() - set(strict)) if strict else None
    told = group.gather([listing(tensors, is_quick), lenient], what)
    listings = {agent: own for agent, (own, _) in told.items()}
    kinds = {
        agent: {f"parameter or buffer {name}": own[name][0] for name in own if name not in spared}
        if spared is not None
        else {}
        for agent, (own, spared) in told.items()
    }
    if problem := agreement.differences(kinds):
        raise MismatchError(problem)
    for agent in listings if by_position else ():
        _check_order(listings[root], listings[agent], root, agent)
    differing = [
        tensors[name]
        for name, (kind, checksum) in listings[root].items()
        if all(name in own and own[name][0] == kind for own in listings.values())
        and any(listings[agent][name][1] != checksum for agent in adopters)
    ]
    nbytes = sum(tensor.nbytes for tensor in differing)
    announce_transfer(group, nbytes, f"copying the weights of agent {root} for {what}", _ADVICE)
    for batch in _batches(differing):
        data = torch.cat([bytes_of(box) for box in batch])
        group.broadcast(data, root, what)
        if group.agent in adopters and group.agent != root:
            for box, part in zip(batch, data.split([box.nbytes for box in batch]), strict=True):
                box.copy_(from_bytes(part, box.dtype).view(box.shape))


def listing(tensors: Mapping[str, Tensor], is_quick: bool = False) -> Listing:
    def sample(tensor: Tensor) -> Tensor:
        is_sampled = is_quick and tensor.numel() > _BATCH and tensor.is_contiguous()
        return tensor.view(-1)[:: tensor.numel() // _SAMPLES | 1] if is_sampled else tensor

    return {name: [describe(each), digest(sample(each.detach()))] for name, each in tensors.items()}


def _check_order(first: Listing, other: Listing, root: int, agent: int) -> None:
    """Agents that began with equal values show whether they list them alike."""
    if sorted(first.values()) != sorted(other.values()):  # a few may be equal by chance
        return
    places, their_places = _places_of_unique(first), _places_of_unique(other)
    moved = [
        (at, their_places[key]) for key, at in places.items() if their_places.get(key, at) != at
    ]
    if len(moved) > 1:
        raise MismatchError(
            f"The agents seem to list their parameters in different orders: number {moved[0][0]} "
            f"on rank {root} is number {moved[0][1]} on rank {agent}. Pass the model, as in "
            "actc.wrap(optimizer, model), and they are matched by name."
        )


def _places_of_unique(own: Listing) -> dict[tuple, str]:
    counts = Counter(map(tuple, own.values()))
    return {tuple(entry): name for name, entry in own.items() if counts[tuple(entry)] == 1}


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


def bytes_of(box: Tensor) -> Tensor:
    return as_bytes(box.cpu().resolve_conj())


def digest(tensor: Tensor) -> int:
    checksum = 0
    for box in itertools.chain.from_iterable(_batches([tensor])):
        checksum = zlib.crc32(bytes_of(box).numpy().data, checksum)
    return checksum
