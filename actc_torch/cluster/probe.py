"""Measuring the links' rates and latency. All agents send on all edges at once, as in a round.

A short *lead* goes ahead of each message, with the time on the sender's clock. The least delay of
any lead on an edge is its latency plus the offset of the two clocks. What a message takes beyond
that is the link's time. Timing it from its own lead would not do: a busy receiver sees that late.

So a busy processor can only make a link look slower than it is. A link counts as slow only if
several readings in a row say so, and the best of them is taken.
"""

import math
import statistics
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from .process_group import ProcessGroup

#: The factor by which TCP's and Ethernet's headers lengthen a long message.
HEADERS = 1.06

_WHAT = "timing the links"
_FIRST_BYTES, _LEAST_LIMIT, _MOST_LIMIT = 3000, 2**18, 2**21  # of a message
_LEAD_BYTES = 3000  # go ahead of it, untimed: a shaped link lets a short burst through at once
_LEAST_BYTES = 8 * _LEAD_BYTES  # of a reading that counts: other edges' leads fall into its time
_LONG_ENOUGH = 0.05  # seconds, and longer than a process waits for a busy processor
_READINGS, _BETTER = 3, 1.3  # a reading that is so much better than the last starts the count anew
# Two readings in a row that take so many seconds and latencies are the link's doing.
_SURELY_SLOW, _SURELY_SLOW_LATENCIES = 0.15, 4
_LEAST_LATENCY = 0.008  # less cannot be told from a busy processor
_POLL, _POLL_FOR = 0.0005, 5.0
# Above this many bytes a second, a reading says as much of the processors that copy the bytes as
# of the link. The link gets the benefit of the doubt.
_FAST, _DOUBT = 1.5e8, 4


class Edges(NamedTuple):
    """The agents from which this one receives, and those to which it sends."""

    senders: list[int]
    receivers: list[int]


class Reading(NamedTuple):
    """The result of one probe, which is the same on every agent."""

    uplinks: dict[int, float]  # bytes per second, with TCP's and Ethernet's headers
    latency: float  # seconds, one way
    seconds: float  # that it took


def time_links(group: ProcessGroup, edges: Edges, message_bytes: int) -> Reading:
    """Collective. `message_bytes` is the size of a round's message on one edge."""
    start, largest = time.perf_counter(), min(max(4 * message_bytes, _LEAST_LIMIT), _MOST_LIMIT)
    sizes = dict.fromkeys(group.members, _FIRST_BYTES)
    rates: dict[int, list[float]] = {agent: [] for agent in sizes}
    latencies, was_slow = [], dict.fromkeys(sizes, False)
    least_delays = dict.fromkeys(edges.senders, math.inf)
    while sizes:
        latency, delays = _send_and_time(group, edges, sizes)
        least_delays |= {k: min(least_delays[k], lead) for k, (lead, _) in delays.items()}
        spans = [(k, _micro(last - least_delays[k])) for k, (_, last) in delays.items()]
        own = [_micro(latency), _micro(time.perf_counter() - start), spans]
        heard_latencies, elapsed, heard = zip(*group.gather(own, _WHAT).values(), strict=True)
        # An agent that comes late waits less than the latency, and the others as much more.
        latencies.append(statistics.median(heard_latencies) / 1e6)
        for sender, size in list(sizes.items()):
            times = [span / 1e6 for each in heard for agent, span in each if agent == sender]
            rate, earlier = len(times) * size / max(times), rates[sender]
            is_slow = max(times) > max(_SURELY_SLOW, _SURELY_SLOW_LATENCIES * min(latencies))
            is_sure, was_slow[sender] = is_slow and was_slow[sender], is_slow
            if is_slow and size < _LEAST_BYTES:
                sizes[sender] = _LEAST_BYTES
                continue
            if size < (largest if max(times) < _LONG_ENOUGH else _LEAST_BYTES):
                # Growing gently keeps the message within TCP's window.
                is_gentle = min(latencies) >= _LEAST_LATENCY or 4 * max(times) > _LONG_ENOUGH
                sizes[sender], rates[sender] = min((2 if is_gentle else 4) * size, largest), []
                continue
            rates[sender] = [rate] if rate > _BETTER * max(earlier, default=0) else [*earlier, rate]
            if len(rates[sender]) == _READINGS or is_sure or rate > _FAST:
                del sizes[sender]
    best = {agent: max(each) for agent, each in rates.items()}
    uplinks = {agent: rate * (_DOUBT if rate > _FAST else HEADERS) for agent, rate in best.items()}
    # All hosts share a relay, which has room to spare while only the last are being timed.
    uplinks = {
        k: min(uplinks[k], most) for k, most in group.gather(group.most_uplink, _WHAT).items()
    }
    group.meter.uplink = uplinks[group.agent]
    latency = min(latencies) if min(latencies) >= _LEAST_LATENCY else 0.0
    return Reading(uplinks, latency, max(elapsed) / 1e6)


def _micro(seconds: float) -> int:
    return max(round(1e6 * seconds), 1)


def _send_and_time(
    group: ProcessGroup, edges: Edges, sizes: Mapping[int, int]
) -> tuple[float, dict[int, tuple[float, float]]]:
    """The latency, and for each sender the delays of its lead and of its last byte."""
    posted = {
        (sender, part): group.post_receive(size, sender)
        for sender in edges.senders
        if sender in sizes
        for part, size in enumerate((_LEAD_BYTES, sizes[sender]))
    }
    noise = np.random.default_rng(0).integers(256, size=sizes.get(group.agent, 0), dtype=np.uint8)
    start = time.perf_counter()
    group.gather(None, _WHAT)  # now every receiver is ready
    latency = (time.perf_counter() - start) / len(group.peers).bit_length()
    sends = []
    if len(noise):  # and not zeros, which a VPN might compress
        noise[:8].view("<f8")[0] = time.perf_counter()
        for bulk in (noise[:_LEAD_BYTES], noise):
            sends += group.send_copy(torch.from_numpy(bulk), edges.receivers)
    arrived: dict[tuple[int, int], float] = {}
    deadline = time.perf_counter() + _POLL_FOR
    # Waiting for one sender would hide when the others' arrive.
    while len(arrived) < len(posted) and time.perf_counter() < deadline:
        seen = [key for key, receive in posted.items() if receive.has_arrived]
        arrived = dict.fromkeys(seen, time.perf_counter()) | arrived
        time.sleep(_POLL)
    sent = {}
    for key, receive in posted.items():
        sent[key[0]] = float(receive.take(_WHAT)[1][:8].numpy().view("<f8")[0])
        arrived.setdefault(key, time.perf_counter())
    group.wait(sends, _WHAT)
    return latency, {k: (arrived[k, 0] - at, arrived[k, 1] - at) for k, at in sent.items()}
