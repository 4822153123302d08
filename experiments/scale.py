"""What many agents cost each other, and a run on links with latency and loss. Needs root."""

import contextlib
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import torch

import actc_torch as actc

from . import namespaces
from .fleet import Fleet
from .processes import fast_starts

DIMENSION = 64


class Progress:
    """Each agent's steps, members and distance from the optimum, in memory that all share."""

    def __init__(self, agents):
        context = fast_starts()
        self.steps, self.members = context.RawArray("q", agents), context.RawArray("q", agents)
        self.error, self.pause = context.RawArray("d", agents), context.RawValue("d", 0.0)


def descend(rank, progress, timeout):
    """Each agent has an optimum of its own, and the common one is their mean."""
    agents = len(progress.steps)
    targets = torch.randn(agents, DIMENSION, generator=torch.Generator().manual_seed(0))
    w = torch.zeros(DIMENSION, requires_grad=True)
    optimizer = actc.ACTCOptimizer(
        torch.optim.SGD([w], lr=0.1), "exponential", drift_correction=True,
        on_failure="continue", timeout=timeout,
    )  # fmt: skip
    while True:
        w.grad = w.detach() - targets[rank]
        optimizer.step()
        optimum = targets[optimizer.members].mean(0)
        progress.error[rank] = float((w.detach() - optimum).norm() / optimum.norm())
        progress.steps[rank], progress.members[rank] = optimizer.steps, len(optimizer.members)
        time.sleep(progress.pause.value)


@contextlib.contextmanager
def descending(agents, timeout, **link):
    progress = Progress(agents)
    with (
        tempfile.TemporaryDirectory() as logs,
        namespaces.network(agents + 1, **link) as hosts,
        Fleet(hosts, Path(logs), descend, progress, timeout) as fleet,
    ):
        yield fleet, progress


class Load(NamedTuple):
    error: float  # the worst agent's distance from the optimum, as a share of its length
    connections: int  # the most on one agent, at any look
    requests: float  # of the store, per agent and second
    bytes: float


def load_of(agents, seconds):
    with descending(agents, timeout=60) as (fleet, progress):
        ranks, seen = range(agents), [0]

        def has_converged():
            seen.append(max(map(fleet.connections, ranks)))
            time.sleep(0.2)
            return min(progress.steps) > 0 and max(progress.error) < 1e-4

        fleet.wait_until(has_converged, 300)
        progress.pause.value = 0.2  # so that the heartbeats do not have to wait for a core
        time.sleep(1)
        before = [(time.monotonic(), *fleet.store_traffic(rank)) for rank in ranks]
        time.sleep(seconds)
        after = [(time.monotonic(), *fleet.store_traffic(rank)) for rank in ranks]
        rates = [
            statistics.mean(
                (b[k] - a[k]) / (b[0] - a[0]) for a, b in zip(before, after, strict=True)
            )
            for k in (1, 2)
        ]
        return Load(max(progress.error), max(seen), *rates)


class Absence(NamedTuple):
    start: float  # seconds
    loss: float
    comeback: float
    threads_before: int  # the most on one agent
    threads_after: int


def lose_one_far_away(agents, timeout):
    with descending(agents, timeout, round_trip_ms=100, loss=0.01) as (fleet, progress):
        victim, ranks = agents // 2, range(agents)

        def train_with(count, among):
            seconds = fleet.wait_until(lambda: all(progress.members[k] == count for k in among))
            reached = max(progress.steps) + 5
            fleet.wait_until(lambda: all(progress.steps[k] >= reached for k in among))
            return seconds

        start = train_with(agents, ranks)
        before = max(fleet.holdings(rank).threads for rank in ranks)
        fleet.kill(victim)
        progress.members[victim] = 0
        loss = train_with(agents - 1, set(ranks) - {victim})
        fleet.start(victim)
        comeback = train_with(agents, ranks)
        after = max(fleet.holdings(rank).threads for rank in ranks)
        return Absence(start, loss, comeback, before, after)
