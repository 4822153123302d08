"""The failure detector: how long each of the other agents' heartbeats has stood still."""

import time
from collections.abc import Mapping

from ..store import Entry
from .roster import Beat


def beat_key(agent: int) -> str:
    """The key in the store under which this agent publishes its heartbeat."""
    return f"beat/{agent}"


def beat_in(entry: Entry) -> Beat:
    return Beat(**entry.value) if entry.value else Beat(left=True)


class FailureDetector:
    """Adds up, for each agent, the seconds since its heartbeat last changed."""

    def __init__(self, interval: float) -> None:
        self.silence: dict[int, float] = {}
        #: Those whose beat was seen to change. One from an earlier run proves nothing.
        self.proven: set[int] = set()
        self._stamps: dict[int, str] = {}
        self._interval, self._last = interval, time.monotonic()

    def observe(self, beats: Mapping[int, Beat]) -> None:
        now = time.monotonic()
        # Time in which we, or the store, were frozen is not held against anyone.
        elapsed, self._last = min(now - self._last, max(2 * self._interval, 1.0)), now
        for agent, beat in beats.items():
            if self._stamps.get(agent) == beat.stamp:
                self.silence[agent] += elapsed
                continue
            if agent in self._stamps:
                self.proven.add(agent)
            self._stamps[agent], self.silence[agent] = beat.stamp, 0.0
