"""Cutting a state of the model's size into slices, of which a side payload sends one a round."""

import bisect
import itertools
import math
from collections.abc import Sequence

from torch import Tensor

from ...compression.geometry import BLOCK
from ...compression.packing import round_up
from ...inner.state_entries import Piece
from ...parameters.kinds import local
from ...topology import Topology

# A state is best shared often. These are the bits per entry and round that an agent may spend on
# all side payloads, beside the 4 of wrap's messages. A small model's are few bytes on any link.
_SMALL_MODEL, _SMALL_BUDGET, _LARGE_BUDGET = 2**19, 3.85, 0.85
_FEWEST_SLICES, _FEWEST_IF_LARGE = 8, 16  # or the slices would cost as much time as the messages
_SEGMENT = 2**17  # entries handled at a time, so that temporaries stay in the cache


def count_slices(entries: int, topology: Topology, bits: float, other_bytes: int) -> int:
    """How many slices fit the budget, at `bits` per entry and beside `other_bytes` a message."""
    degree = int(((topology.matrix > 0).sum(1) - 1).max(initial=1))
    is_small = entries < _SMALL_MODEL
    budget = _SMALL_BUDGET if is_small else _LARGE_BUDGET
    left = max(budget - 8 * degree * other_bytes / entries, budget / 2)
    return max(math.ceil(bits * degree / left), _FEWEST_SLICES if is_small else _FEWEST_IF_LARGE)


class Slices:
    """The tensors end to end, cut into `count` slices, and each slice into segments."""

    def __init__(self, tensors: Sequence[Tensor], count: int) -> None:
        self.count = count
        self._starts = [0, *itertools.accumulate(local(tensor).numel() for tensor in tensors)]
        self._length = round_up(math.ceil(self._starts[-1] / count), BLOCK)
        #: The sizes of a slice's segments. Those of the last slices may reach beyond the tensors.
        self.sizes = [min(_SEGMENT, self._length - at) for at in range(0, self._length, _SEGMENT)]

    def batches(self, most: int) -> list[range]:
        """The segments, in runs of up to `most` that have one size."""
        whole = self._length // _SEGMENT
        edges = sorted({*range(0, whole, most), whole, len(self.sizes)})
        return [range(*pair) for pair in itertools.pairwise(edges)]

    def pieces(self, round_: int, segment: int, count: int = 1) -> list[Piece]:
        """Those of `count` segments, which lie end to end."""
        first = round_ % self.count * self._length + segment * _SEGMENT
        last, at, found = min(first + count * self.sizes[segment], self._starts[-1]), first, []
        while at < last:
            position = bisect.bisect_right(self._starts, at) - 1
            origin, stop = self._starts[position], min(last, self._starts[position + 1])
            found.append(Piece(position, at - origin, stop - origin, at - first))
            at = stop
        return found
