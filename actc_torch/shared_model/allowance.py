"""The bytes that an agent may spare for newcomers, which its training steps grant."""

import math
import threading
import time
from collections.abc import Generator, Iterable

from ..transport.base import LONGEST_ITEM

_SHORTEST_ITEM = 4096  # bytes, unless it is the last
_ITEM_OVERHEAD = 100  # bytes: its signed length
_SAVED_STEPS = 2  # for which an allowance may pile up
_KEEP_ALIVE = 1.0  # seconds
_FORGOTTEN = 10.0  # seconds after which a silent newcomer is taken to be gone


class Allowance:
    """A token bucket. The training thread fills it, and the threads that serve draw on it.

    A newcomer must fetch faster than the model moves. With equal shares, two newcomers could both
    fall behind for ever. So every member serves the lowest rank first.
    """

    def __init__(self) -> None:
        self._bytes, self._awaited = 0.0, set[int]()
        self._reserved = 0.0  # of the bytes, for the first newcomer
        self._changed = threading.Condition()
        self._last_served: dict[int, float] = {}
        #: All that has been sent to newcomers.
        self.spent = 0

    def grant(self, nbytes: float, is_alone: bool = False) -> None:
        """The allowance of one step. An agent that is alone saves it all, as no peer waits."""
        with self._changed:
            capacity = max(_SAVED_STEPS * nbytes, 2 * _SHORTEST_ITEM)
            self._bytes = min(self._bytes + nbytes, math.inf if is_alone else capacity)
            self._reserved = capacity / 2
            self._changed.notify_all()

    def lift(self, awaited: Iterable[int]) -> None:
        """The newcomers for which training waits have no limit. Later steps pay that back."""
        with self._changed:
            self._awaited = set(awaited)
            self._changed.notify_all()

    def charge(self, nbytes: int) -> None:
        """For a short message that cannot wait."""
        with self._changed:
            self._bytes -= nbytes + _ITEM_OVERHEAD
            self.spent += nbytes + _ITEM_OVERHEAD

    def paced(self, data: memoryview, newcomer: int) -> Generator[bytes | None, None, None]:
        """The data in pieces, as the allowance permits. In a long wait it yields None."""
        while data:
            count = self._draw(len(data), newcomer)
            yield bytes(data[:count]) if count else None
            data = data[count:]

    def _draw(self, wanted: int, newcomer: int) -> int:
        """The bytes that may be sent now. It waits for a while, and then returns 0."""
        least = min(wanted, _SHORTEST_ITEM)
        with self._changed:
            if newcomer not in self._awaited:
                self._last_served[newcomer] = time.monotonic()
            is_granted = self._changed.wait_for(
                lambda: self._available(newcomer) >= least, _KEEP_ALIVE
            )
            self.charge(count := min(wanted, self._available(newcomer)) if is_granted else 0)
        return count

    def _available(self, newcomer: int) -> int:
        """Behind another newcomer, it is only what that one has left over from earlier steps."""
        if newcomer in self._awaited:
            return LONGEST_ITEM
        is_first = min(self._last_served, default=newcomer) >= newcomer
        return min(int(self._bytes - (0 if is_first else self._reserved)), LONGEST_ITEM)

    def newcomers(self, members: list[int]) -> list[int]:
        """Those that are catching up from this agent."""
        with self._changed:
            oldest, served = time.monotonic() - _FORGOTTEN, self._last_served
            self._last_served = {k: t for k, t in served.items() if t > oldest and k not in members}
            return sorted(self._last_served)
