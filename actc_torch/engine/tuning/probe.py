"""Measuring the links' rates and latency. All agents send on all edges at once, as in a round."""

import statistics
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from ...cluster.process_group import ProcessGroup
from ..neighbours import Neighbours

_WHAT = "timing the links"
_FIRST_BYTES, _MOST_BYTES = 12_000, 2**21  # the first fits TCP's initial window
_LONG_ENOUGH = 0.012  # seconds
_LEAST_LATENCY = 0.008  # less cannot be told from a busy processor
_POLL, _POLL_FOR = 0.0005, 2.0


class Reading(NamedTuple):
    """The result of one probe, which is the same on every agent."""

    uplinks: dict[int, float]  # bytes per second
    latency: float  # seconds, one way
    seconds: float  # that it took


def time_links(group: ProcessGroup, neighbours: Neighbours, message_bytes: int) -> Reading:
    """Collective, and the same on every agent. Each uplink gets the better of two readings."""
    start, largest = time.perf_counter(), min(max(message_bytes, _FIRST_BYTES), _MOST_BYTES)
    sizes = dict.fromkeys(group.members, _FIRST_BYTES)
    rates: dict[int, list[float]] = {agent: [] for agent in sizes}
    latencies = []
    while sizes:
        latency, spans = _send_and_time(group, neighbours, sizes)
        own = [_micro(latency), _micro(time.perf_counter() - start), list(spans.items())]
        heard_latencies, elapsed, heard = zip(*group.gather(own, _WHAT).values(), strict=True)
        latencies.append(statistics.median(heard_latencies) / 1e6)
        for sender, size in list(sizes.items()):
            times = [span / 1e6 for each in heard for agent, span in each if agent == sender]
            if max(times) < _LONG_ENOUGH and size < largest:
                # Growing gently keeps the message within TCP's window.
                growth = 2 if min(latencies) >= _LEAST_LATENCY else 4
                sizes[sender] = min(growth * size, largest)
                continue
            rates[sender].append(len(times) * size / max(times))
            if len(rates[sender]) == 2:
                del sizes[sender]
    latency = min(latencies) if min(latencies) >= _LEAST_LATENCY else 0.0
    return Reading({k: max(each) for k, each in rates.items()}, latency, max(elapsed) / 1e6)


def _micro(seconds: float) -> int:
    return max(round(1e6 * seconds), 1)


def _send_and_time(
    group: ProcessGroup, neighbours: Neighbours, sizes: Mapping[int, int]
) -> tuple[float, dict[int, int]]:
    """The latency, and for each sender the microseconds from its first byte to its last."""
    senders = [agent for agent in neighbours.senders if agent in sizes]
    posted = {(k, size): group.post_receive(size, k) for k in senders for size in (1, sizes[k])}
    noise = np.random.default_rng(0).integers(256, size=sizes.get(group.agent, 0), dtype=np.uint8)
    start = time.perf_counter()
    group.gather(None, _WHAT)  # now every receiver is ready
    latency = (time.perf_counter() - start) / len(group.peers).bit_length()
    sends = []
    if len(noise):  # and not zeros, which a VPN might compress
        for bulk in (noise[:1], noise):
            sends += group.send_copy(torch.from_numpy(bulk), neighbours.receivers)
    arrived: dict[tuple[int, int], float] = {}
    deadline = time.perf_counter() + _POLL_FOR
    # Waiting for one sender would hide when the others' arrive.
    while len(arrived) < len(posted) and (now := time.perf_counter()) < deadline:
        arrived = {key: now for key, receive in posted.items() if receive.has_arrived} | arrived
        time.sleep(_POLL)
    for key, receive in posted.items():
        receive.take(_WHAT)
        arrived.setdefault(key, time.perf_counter())
    group.wait(sends, _WHAT)
    return latency, {k: _micro(arrived[k, sizes[k]] - arrived[k, 1]) for k in senders}
