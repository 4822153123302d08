"""Sending a model-sized state a slice in each round, so that all messages are of one size."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from ..compression.geometry import BLOCK
from ..compression.packing import round_up
from ..parameters.layout import boxes
from ..topology import Topology

# A state is best shared often. To many neighbours, a large model's takes longer, so that an agent
# sends at most 5 bits per entry in all.
_FEWEST_TURNS, _MOST_TURNS, _MANY_NEIGHBOURS = 12, 48, 4
_CHEAP_SLICE = 20_480  # entries
_PART = 2**17  # entries handled at a time, so that temporaries stay in the cache


class Piece(NamedTuple):
    position: int  # of its tensor
    start: int
    stop: int
    at: int  # where it lies in the part

    def of_part(self, flat: Tensor) -> Tensor:
        return flat[self.at : self.at + self.stop - self.start]

    def views(self, tensor: Tensor, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Matching views of a tensor with any strides, and of the part."""
        stored = list(boxes(tensor, self.start, self.stop))
        parts = self.of_part(flat).split([box.numel() for box in stored])
        return ((box, part.view(box.shape)) for box, part in zip(stored, parts, strict=True))


class Turns:
    """The tensors end to end, cut into `count` slices, and each slice into parts."""

    def __init__(self, tensors: Sequence[Tensor], topology: Topology) -> None:
        self._starts = [0, *itertools.accumulate(tensor.numel() for tensor in tensors)]
        entries, degree = self._starts[-1], ((topology.matrix > 0).sum(1) - 1).max()
        most = _MOST_TURNS if degree >= _MANY_NEIGHBOURS else _FEWEST_TURNS
        self.count = min(max(entries // _CHEAP_SLICE, _FEWEST_TURNS), most)
        self._length = round_up(math.ceil(entries / self.count), BLOCK)
        #: Of the parts. Those of the last slices may reach beyond the last tensor.
        self.sizes = [min(_PART, self._length - at) for at in range(0, self._length, _PART)]

    def pieces(self, round_: int, part: int) -> list[Piece]:
        first = round_ % self.count * self._length + part * _PART
        last, at, found = min(first + self.sizes[part], self._starts[-1]), first, []
        while at < last:
            position = bisect.bisect_right(self._starts, at) - 1
            origin, stop = self._starts[position], min(last, self._starts[position + 1])
            found.append(Piece(position, at - origin, stop - origin, at - first))
            at = stop
        return found
