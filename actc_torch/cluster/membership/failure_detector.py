"""How long other agents have been silent."""

import time
from collections.abc import Mapping

from ..store import Entry
from .roster import Beat


def seat(agent: int) -> str:
    """The key of an agent's beat."""
    return f"beat/{agent}"


def beat_in(entry: Entry) -> Beat:
    return Beat(**entry.value) if entry.value else Beat(left=True)


class Pulses:
    def __init__(self, interval: float) -> None:
        self.silence: dict[int, float] = {}
        #: Those whose beat was seen to change. One from an earlier run proves nothing.
        self.proven: set[int] = set()
        self._pulses: dict[int, str] = {}
        self._interval, self._last = interval, time.monotonic()

    def listen(self, beats: Mapping[int, Beat]) -> None:
        now = time.monotonic()
        # Time in which we, or the store, were frozen is not held against anyone.
        elapsed, self._last = min(now - self._last, max(2 * self._interval, 1.0)), now
        for agent, beat in beats.items():
            if self._pulses.get(agent) == beat.pulse:
                self.silence[agent] += elapsed
                continue
            if agent in self._pulses:
                self.proven.add(agent)
            self._pulses[agent], self.silence[agent] = beat.pulse, 0.0
