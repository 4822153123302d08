"""The bytes that an agent may spare for newcomers, which its training steps grant."""

import threading
import time
from collections.abc import Generator

from ..transport.base import LONGEST_ITEM

_SHORTEST_ITEM = 4096  # bytes, unless it is the last
_ITEM_OVERHEAD = 100  # bytes: its signed length
_SAVED_STEPS = 2  # for which an allowance may pile up
_KEEP_ALIVE = 1.0  # seconds
_FORGOTTEN = 10.0  # seconds after which a silent newcomer is taken to be gone


class Allowance:
    """A token bucket. The training thread fills it, and the threads that serve draw on it."""

    def __init__(self) -> None:
        self._bytes, self._is_lifted = 0.0, False
        self._changed = threading.Condition()
        self._last_served: dict[int, float] = {}
        #: All that has been sent to newcomers.
        self.spent = 0

    def grant(self, nbytes: float) -> None:
        """The allowance of one step."""
        with self._changed:
            self._bytes = min(self._bytes + nbytes, max(_SAVED_STEPS * nbytes, 2 * _SHORTEST_ITEM))
            self._changed.notify_all()

    def lift(self, is_lifted: bool) -> None:
        """While training waits for a newcomer there is no limit. Later steps pay that back."""
        with self._changed:
            self._is_lifted = is_lifted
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
            if not self._is_lifted:
                self._last_served[newcomer] = time.monotonic()
            is_granted = self._changed.wait_for(lambda: self._available() >= least, _KEEP_ALIVE)
            self.charge(count := min(wanted, self._available()) if is_granted else 0)
        return count

    def _available(self) -> int:
        return LONGEST_ITEM if self._is_lifted else min(int(self._bytes), LONGEST_ITEM)

    def newcomers(self, members: list[int]) -> list[int]:
        """Those that are catching up from this agent."""
        with self._changed:
            oldest, served = time.monotonic() - _FORGOTTEN, self._last_served
            self._last_served = {k: t for k, t in served.items() if t > oldest and k not in members}
            return sorted(self._last_served)
