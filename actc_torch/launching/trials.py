"""Trying one direction between two hosts as agents would use it: through a door, over gloo."""

import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch

from ..transport.addresses import Address, show
from ..transport.control import ControlConnection, reach
from ..transport.gloo import groups
from ..transport.gloo.connection import FIRST_FREE_TAG, Link
from .client import remedy

CONNECT_SECONDS, TRIAL_SECONDS = 8.0, 30.0
_PINGS = 7
_ENOUGH_SECONDS = 0.6
_SMALLEST, _LARGEST = 2**16, 2**26  # bytes


@dataclass
class Outcome:
    round_trip: float = 0.0  # seconds
    rate: float = 0.0  # bits per second
    problem: str = ""


def try_towards(door: Address, key: str, source: str | None) -> Outcome:
    try:
        with ControlConnection(reach(door, CONNECT_SECONDS, source=source), TRIAL_SECONDS) as line:
            line.ask(key, {})
            with _linked(line) as link:
                return _measure(line, link)
    except OSError as error:
        return Outcome(problem=f"{show(door)}: {error}. {remedy(error)}")
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0]
        return Outcome(
            problem=f"It answers, but gloo fails ({cause}). gloo may connect in either direction, "
            "on any port, so allow both. Install the same version of torch on both hosts."
        )


def answer(line: ControlConnection, request: object) -> None:
    line.allow(TRIAL_SECONDS)
    line.send(None)
    try:
        with _linked(line) as link:
            while size := min(line.receive(), _LARGEST):
                data = torch.zeros(size, dtype=torch.uint8)
                arrival = link.receive(data, FIRST_FREE_TAG)
                line.send(None)
                arrival.wait(timedelta(seconds=line.seconds_left))
                link.send(data[:1], FIRST_FREE_TAG).wait(timedelta(seconds=line.seconds_left))
    except RuntimeError:  # the caller reports it
        return


@contextmanager
def _linked(line: ControlConnection) -> Iterator[Link]:
    link = Link(int(line.is_caller), int(not line.is_caller), groups.Devices(), line)
    try:
        yield link
    finally:
        link.abandon()


def _measure(line: ControlConnection, link: Link) -> Outcome:
    def there_and_back(size: int) -> float:
        data = torch.randint(256, (size,), dtype=torch.uint8)  # a VPN may compress
        receipt = link.receive(torch.zeros(1, dtype=torch.uint8), FIRST_FREE_TAG)
        line.send(size)
        line.receive()
        start = time.perf_counter()
        for transfer in (link.send(data, FIRST_FREE_TAG), receipt):
            transfer.wait(timedelta(seconds=line.seconds_left))
        return time.perf_counter() - start

    round_trip = statistics.median(there_and_back(1) for _ in range(_PINGS))
    size = _SMALLEST
    # Long enough for TCP to have reached its pace.
    while (seconds := there_and_back(size)) < _ENOUGH_SECONDS + 4 * round_trip and size < _LARGEST:
        size *= 4 if seconds < _ENOUGH_SECONDS / 4 else 2
        size = min(size, _LARGEST)
    line.send(0)
    return Outcome(round_trip, 8 * size / max(seconds - round_trip, seconds / 2))
