"""Batch sizes that let unequal machines finish a step together."""

import heapq
from collections import deque
from collections.abc import Mapping

_SMALLEST_SHARE, _LARGEST_SHARE = 1 / 8, 2  # of the usual batch
_ALL_BUT_EQUAL = 0.1
_MOST_AHEAD = 1024  # batches that a loader may have drawn and the loop not yet used


class Balance:
    """The sizes of all agents' batches, which always add up to `agents * batch_size`."""

    def __init__(self, agent: int, agents: int, batch_size: int) -> None:
        self.batch_size, self._agent = batch_size, agent
        self.planned = self._sizes = [batch_size] * agents
        #: The batches of this pass that have been handed out.
        self.drawn = 0
        self._planned_from = self._ahead = 0
        self._recent: deque[int] = deque(maxlen=_MOST_AHEAD)

    def draw(self, index: int) -> list[int]:
        """For the batch with this index in its pass over the data."""
        if not index:
            self._recent.clear()
            self._ahead = self._planned_from = 0
        if index >= self._planned_from:
            self._sizes = self.planned
        self.drawn = index + 1
        self._recent.append(self._sizes[self._agent])
        return self._sizes

    def grow(self, agents: int) -> None:
        """The job has so many agents now, and the new ones begin with the usual batch."""
        more = [self.batch_size] * (agents - len(self.planned))
        self.planned, self._sizes = self.planned + more, self._sizes + more

    def plan(self, sizes: list[int], first_index: int) -> None:
        """A loader draws ahead, and all agents must change at a batch that none has drawn."""
        self.planned, self._planned_from = sizes, first_index

    @property
    def is_changing(self) -> bool:
        """Whether batches of an earlier size are still to be used. Ask after every round."""
        self._ahead = self._ahead or len(self._recent)
        in_use = self._recent[-self._ahead] if self._recent else self._sizes[self._agent]
        return self._sizes != self.planned or in_use != self.planned[self._agent]


def apportion(speeds: Mapping[int, float], batch_size: int) -> dict[int, int]:
    """Each further example goes to the agent that would be done with it first."""
    least = min(max(round(batch_size * _SMALLEST_SHARE), 2), batch_size)  # BatchNorm needs two
    sizes = dict.fromkeys(speeds, least)
    queue = sorted(((least + 1) / speed, agent) for agent, speed in speeds.items())
    for _ in range((batch_size - least) * len(speeds)):
        _, agent = heapq.heappop(queue)
        sizes[agent] += 1
        if sizes[agent] < _LARGEST_SHARE * batch_size:
            heapq.heappush(queue, ((sizes[agent] + 1) / speeds[agent], agent))
    if all(abs(size - batch_size) <= _ALL_BUT_EQUAL * batch_size for size in sizes.values()):
        return dict.fromkeys(speeds, batch_size)
    return sizes
