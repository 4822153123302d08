"""Timing a link for the doctor, on any engine."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

CONNECT_SECONDS, TRIAL_SECONDS = 8.0, 30.0
_PINGS = 7
_ENOUGH_SECONDS = 0.6
_SMALLEST, LARGEST = 2**16, 2**26  # bytes


@dataclass
class Outcome:
    """What one direction can carry, or why it cannot be used."""

    round_trip: float = 0.0  # seconds
    rate: float = 0.0  # bits per second
    problem: str = ""


def timed(call: Callable[[int], object], size: int) -> float:
    start = time.perf_counter()
    call(size)
    return time.perf_counter() - start


def measure(there_and_back: Callable[[int], float]) -> Outcome:
    """`there_and_back` gives the seconds to send so many bytes, and to get a short reply."""
    round_trip = statistics.median(there_and_back(1) for _ in range(_PINGS))
    size = _SMALLEST
    # Long enough for TCP to have reached its pace.
    while (seconds := there_and_back(size)) < _ENOUGH_SECONDS + 4 * round_trip and size < LARGEST:
        size *= 4 if seconds < _ENOUGH_SECONDS / 4 else 2
        size = min(size, LARGEST)
    return Outcome(round_trip, 8 * size / max(seconds - round_trip, seconds / 2))
