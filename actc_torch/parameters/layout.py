"""The mapping of a list of tensors onto flat vectors, cut into chunks of one message each."""

import itertools
import math
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._utils.devices import Copies, moved
from .._utils.memory import zeros
from ..compression.geometry import TILE
from ..compression.packing import round_up
from .kinds import distinct, local, pointers

# The most entries in one message. Each message has a fixed cost, so chunks are large. A model of
# several chunks is encoded, sent and decoded as a pipeline.
CHUNK = 2**21


@dataclass(eq=False)
class Chunk:
    """A run of the flattened parameters that travels as one message, or a part of such a run."""

    index: int
    dtype: torch.dtype  # float64 for float64 tensors, else float32
    device: torch.device
    size: int
    #: (tensor's position, its first entry here, its last entry + 1, where it lies in the chunk)
    pieces: list[tuple[int, int, int, int]] = field(default_factory=list)
    #: (start, stop, type) of the runs whose tensors have lower precision than `dtype`
    rounded: list[tuple[int, int, torch.dtype]] = field(default_factory=list)
    #: Where the fused kernels find the pieces, or None if they have to be staged.
    addresses: np.ndarray | None = None
    start: int = 0  # a part's offset within its chunk

    def zeros(self, device: str | None = None) -> Tensor:
        return zeros(self.size, self.dtype, torch.device(device or self.device))


def describe(tensor: Tensor) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')}{list(local(tensor).shape)}"


def chunk_sizes(entries: int, split: bool = True) -> list[int]:
    """Split `entries` into nearly equal chunks, each but the last a whole number of tiles."""
    length = round_up(math.ceil(entries / math.ceil(entries / CHUNK)), TILE) if split else entries
    return [min(length, entries - start) for start in range(0, entries, length)]


def part_edges(size: int, count: int) -> list[int]:
    """The boundaries of `count` parts. No part is longer than the first; the last may be empty."""
    length = math.ceil(size / count)
    return [min(k * length, size) for k in range(count + 1)]


def _part(chunk: Chunk, start: int, stop: int) -> Chunk:
    part = Chunk(chunk.index, chunk.dtype, chunk.device, stop - start, start=start)
    for position, first, last, at in chunk.pieces:
        if (low := max(at, start)) < (high := min(at + last - first, stop)):
            part.pieces.append((position, first + low - at, first + high - at, low - start))
    for first, last, dtype in chunk.rounded:
        if (low := max(first, start)) < (high := min(last, stop)):
            part.rounded.append((low - start, high - start, dtype))
    return part


class Layout:
    """A list of tensors viewed as flat chunks, which can be read and written in place.

    Entries follow each tensor's logical order, so agents may differ in device and strides.
    """

    def __init__(self, tensors: Iterable[Tensor], split: bool = True) -> None:
        self.tensors = distinct(tensors)
        self.description = self._describe()
        self._staging: dict[torch.dtype, Tensor] = {}
        self.times_located = 0
        self._attach()
        self.chunks: list[Chunk] = []
        self._parts: list[Chunk] = []
        for dtype in (torch.float32, torch.float64):
            self._add_chunks(dtype, split)
        self._locate()
        self.size = sum(chunk.size for chunk in self.chunks)
        self.nbytes = sum(view.numel() * view.element_size() for view in self._views)

    def _describe(self) -> list[str]:
        return [describe(tensor) for tensor in self.tensors]

    def _attach(self) -> None:
        # These views also keep the memory alive for as long as the kernels hold its address.
        views = (local(tensor).detach() for tensor in self.tensors)
        self._views = [torch.view_as_real(v) if v.is_complex() else v for v in views]
        self._pointers = pointers(self.tensors)
        self._copies: dict[Chunk, tuple[Copies, Copies]] = {}

    def _add_chunks(self, dtype: torch.dtype, split: bool) -> None:
        wide = dtype == torch.float64
        positions = [k for k, v in enumerate(self._views) if (v.dtype == torch.float64) == wide]
        if not positions:
            return
        device = self._views[positions[0]].device
        sizes = chunk_sizes(sum(self._views[k].numel() for k in positions), split)
        chunks = [Chunk(len(self.chunks) + k, dtype, device, size) for k, size in enumerate(sizes)]
        self.chunks += chunks
        at = 0
        for position in positions:
            view, start = self._views[position], 0
            while start < view.numel():
                chunk = chunks[0]
                count = min(view.numel() - start, chunk.size - at)
                chunk.pieces.append((position, start, start + count, at))
                if view.dtype != dtype:
                    joins = chunk.rounded and chunk.rounded[-1][1:] == (at, view.dtype)
                    first = chunk.rounded.pop()[0] if joins else at
                    chunk.rounded.append((first, at + count, view.dtype))
                start, at = start + count, at + count
                if at == chunk.size:
                    chunks, at = chunks[1:], 0

    def divide(self, count: int) -> list[list[Chunk]]:
        """Split each chunk into `count` parts, which keep the chunk's index.

        The addresses of the parts from an earlier call are no longer kept up to date.
        """
        divided = [
            [_part(chunk, *run) for run in itertools.pairwise(part_edges(chunk.size, count))]
            for chunk in self.chunks
        ]
        self._parts, self._copies = list(itertools.chain(*divided)), {}
        self._locate()
        return divided

    def in_place(self, chunk: Chunk, dtypes: Container[torch.dtype]) -> list[Tensor] | None:
        """Return the chunk's pieces as flat views, or None if they need the staging buffer.

        Every piece must be contiguous, on the chunk's device, and of one of `dtypes`. The views are
        valid until `times_located` changes.
        """
        views = [self._views[piece[0]] for piece in chunk.pieces]
        if all(v.device == chunk.device and v.dtype in dtypes and v.is_contiguous() for v in views):
            return list(self._piece_views(chunk))
        return None

    def _locate(self) -> None:
        self.times_located += 1
        for chunk in (*self.chunks, *self._parts):
            views = [self._views[piece[0]] for piece in chunk.pieces]
            chunk.addresses = None
            if all(v.is_cpu and v.dtype == torch.float32 and v.is_contiguous() for v in views):
                rows = [(at, self._pointers[k] + 4 * start) for k, start, _, at in chunk.pieces]
                chunk.addresses = np.array([*rows, (chunk.size, 0)], np.int64)

    def follow(self) -> bool:
        """Refresh the views if a tensor's memory moved. False if its shape or dtype changed."""
        if self._pointers == pointers(self.tensors):
            return True
        if self._describe() != self.description:
            return False
        self._attach()
        self._locate()
        return True

    def note_change(self) -> None:
        """Raise the tensors' version counters, since autograd does not see a kernel's writes."""
        torch.autograd.graph.increment_version(self._views)

    def matches(self, other: "Layout") -> bool:
        """Whether both layouts cover the same memory, with the same shapes and dtypes."""
        return self._pointers == other._pointers and self.description == other.description

    @property
    def views(self) -> list[Tensor]:
        """The tensors as plain real arrays, outside autograd. `follow` keeps them up to date."""
        return self._views

    @property
    def device(self) -> torch.device:
        """The first accelerator that has one of the tensors, or else the CPU."""
        return next((view.device for view in self._views if not view.is_cpu), torch.device("cpu"))

    @property
    def dtypes(self) -> list[torch.dtype]:
        return list(dict.fromkeys(chunk.dtype for chunk in self.chunks))

    def flat_zeros(
        self, held_as: Callable[[torch.dtype], torch.dtype] = lambda own: own
    ) -> list[Tensor]:
        """For each of `dtypes`, a zeroed buffer on the CPU that holds its chunks end to end."""
        sizes = [sum(c.size for c in self.chunks if c.dtype == dtype) for dtype in self.dtypes]
        return [
            zeros(*each, torch.device("cpu"))
            for each in zip(sizes, map(held_as, self.dtypes), strict=True)
        ]

    def unflatten(self, flat: Sequence[Tensor]) -> list[Tensor]:
        """Views of buffers such as `flat_zeros` gives, with the shapes of `views`."""
        left, shaped = dict(zip(self.dtypes, flat, strict=True)), []
        for view in self._views:
            dtype = torch.float64 if view.dtype == torch.float64 else torch.float32
            shaped.append(left[dtype][: view.numel()].view(view.shape))
            left[dtype] = left[dtype][view.numel() :]
        return shaped

    def in_chunks(self, flat: Sequence[Tensor]) -> list[Tensor]:
        """Views of buffers such as `flat_zeros` gives, one for each chunk."""
        sizes = [[c.size for c in self.chunks if c.dtype == dtype] for dtype in self.dtypes]
        return [part for each, own in zip(flat, sizes, strict=True) for part in each.split(own)]

    def zeros(self) -> list[Tensor]:
        """Allocate a zeroed buffer for each chunk."""
        return [chunk.zeros() for chunk in self.chunks]

    def staging(self, chunk: Chunk) -> Tensor:
        """A scratch buffer of the chunk's size, whose memory all chunks of one dtype share."""
        if chunk.dtype not in self._staging:
            size = max(other.size for other in self.chunks if other.dtype == chunk.dtype)
            self._staging[chunk.dtype] = zeros(size, chunk.dtype, chunk.device)
        return self._staging[chunk.dtype][: chunk.size]

    def _piece_views(self, chunk: Chunk) -> Iterator[Tensor]:
        for position, start, stop, _ in chunk.pieces:
            yield from boxes(self._views[position], start, stop)

    def _copies_for(self, chunk: Chunk, flat: Tensor | None) -> tuple[Copies, Copies]:
        """The copies from the tensors to `flat`, and back. None means the staging buffer."""
        if flat is None:  # this is done in every round, so the views are kept
            if chunk not in self._copies:
                self._copies[chunk] = self._copies_for(chunk, self.staging(chunk))
            return self._copies[chunk]
        stored = list(self._piece_views(chunk))
        parts = flat.split([box.numel() for box in stored])
        shaped = [part.view(box.shape) for part, box in zip(parts, stored, strict=True)]
        return Copies(shaped, stored), Copies(stored, shaped)

    def read(self, chunk: Chunk, into: Tensor | None = None) -> Tensor:
        """Copy the chunk's values to `into` or to the staging buffer, and return that buffer."""
        self._copies_for(chunk, into)[0].run()
        return self.staging(chunk) if into is None else into

    def read_precisely(self, chunk: Chunk, written: Tensor) -> Tensor:
        """Like `read`, but restore the digits of `written` that half-precision tensors lost."""
        values = self.read(chunk)
        for start, stop, dtype in chunk.rounded:
            values[start:stop].sub_(written[start:stop].to(dtype)).add_(written[start:stop])
        return values

    def write(self, chunk: Chunk, values: Tensor | None = None) -> None:
        """Set the tensors from `values` or from the staging buffer."""
        self._copies_for(chunk, values)[1].run()

    def digest(self) -> int | None:
        """A checksum of the values, or None if one of them is not finite."""
        checksum = 0
        for chunk in self.chunks:
            for box in self._piece_views(chunk):
                values = moved(box, "cpu", chunk.dtype).contiguous().numpy()
                if not (math.isfinite(values.min()) and math.isfinite(values.max())):
                    return None
                checksum = zlib.crc32(values.data, checksum)
        return checksum


def boxes(tensor: Tensor, start: int, stop: int) -> Iterator[Tensor]:
    """Views that together hold entries `start` to `stop` of a tensor with any strides."""
    if start == stop:
        return
    if tensor.is_contiguous() or tensor.dim() == 1:
        yield (tensor.view(-1) if tensor.dim() != 1 else tensor)[start:stop]
        return
    row = tensor.numel() // len(tensor)
    first, last = math.ceil(start / row), stop // row
    if first > last:
        yield from boxes(tensor[last], start % row, stop % row)
        return
    if start % row:
        yield from boxes(tensor[first - 1], start % row, row)
    if first < last:
        yield tensor[first:last]
    if stop % row:
        yield from boxes(tensor[last], 0, stop % row)
