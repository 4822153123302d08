"""Detecting a straggler, which holds the others up, and easing its load or else naming it."""

import math
import statistics
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...cluster.conditions import NEGLIGIBLE
from ...cluster.vitals import whose
from .balance import Balance, apportion

# Ratios of the slowest agent's step to the step that equal loads would give.
_STRAGGLING, _UNEVEN = 1.3, 1.08


class Batches(NamedTuple):
    """What an agent with a `Balance` tells the others."""

    usual: int
    planned: int
    drawn: int


@dataclass
class StragglerDetector:
    """Compares the agents' step times at each review. It acts on a delay that lasts."""

    suspect: int | None = None  # who was slowest at the last review, if by much
    has_warned: bool = False

    def update(
        self,
        agent: int,
        seconds: Mapping[int, float],
        batches: Mapping[int, Batches | None],
        balance: Balance | None,
    ) -> bool:
        """`seconds` are what each agent is busy for in a step. True to ask for an early review."""
        told = {k: each for k, each in batches.items() if each}
        can_balance = len(told) == len(batches) and len({b.usual for b in told.values()}) == 1
        sizes = {k: told[k].planned if can_balance else 1 for k in seconds}
        speeds = {k: sizes[k] / seconds[k] for k in seconds}
        even = sum(sizes.values()) / math.fsum(speeds.values())
        late = [k for k in seconds if is_far_above(seconds[k], even)]
        is_lasting, slowest = self.suspect in late, max(seconds, key=seconds.__getitem__)
        self.suspect = slowest if late else None
        if not (can_balance and balance):
            if is_lasting and not self.has_warned:
                self.has_warned = True
                if agent == min(seconds):
                    warn_of(slowest, seconds, can_balance=True)
            return bool(late) and not self.has_warned
        usual = balance.batch_size
        is_on = any(size != usual for size in sizes.values())
        is_whole = sum(sizes.values()) == usual * len(sizes)  # not after a regrouping
        if is_lasting or (is_on and seconds[slowest] > _UNEVEN * even) or not is_whole:
            shares = apportion(speeds, usual)
            planned = [shares.get(k, usual) for k in range(len(balance.planned))]
            balance.plan(planned, max(each.drawn for each in told.values()))
            return shares != sizes
        return bool(late)


def is_far_above(seconds: float, usual: float) -> bool:
    return seconds > max(_STRAGGLING * usual, usual + NEGLIGIBLE)


def late_agents(seconds: Mapping[int, float]) -> list[int]:
    """Those whose step is far longer than all would need if they shared the work by their speed."""
    even = statistics.harmonic_mean(list(seconds.values()))
    return [agent for agent in seconds if is_far_above(seconds[agent], even)]


def warn_of(agent: int, seconds: Mapping[int, float], can_balance: bool) -> None:
    others = statistics.median(each for k, each in seconds.items() if k != agent)
    warnings.warn(
        f"Agent {agent} sets the pace: it takes {1e3 * seconds[agent]:.0f} ms for a step, and the "
        f'others {1e3 * others:.0f}. With actc.wrap(..., pace="own"), no agent waits for '
        "another. Or give each agent's DataLoader an actc.BalancedBatchSampler, which sizes its "
        f"batch to its speed{'' if can_balance else ', and needs wrap without a bit_budget'}."
        f"{whose([agent])}",
        RuntimeWarning,
        stacklevel=2,
    )
