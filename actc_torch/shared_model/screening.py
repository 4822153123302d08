"""Screening out a faulty member: one with bad memory, a mistyped rate or a spike of its loss.

Each report carries a *gauge* of its agent's whole model, with two readings: the length of its
changes, step for step, and the size of its second moment. Each comes with its rise since the
agent's last cycle. The owner refuses a report if a reading is far above the others' and has just
risen. So an agent whose data is unusual passes, and so does a rise of the rate on all agents.
"""

import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .messages import Report

#: Of the length and its rise, and of the moment and its rise. None stands for what is not known.
Gauge = tuple[int | None, ...]

_CODES = 2  # for each doubling of a square, as in `moments.py`
_WILD = 1000  # the code of what is not finite
# A change grows with its steps, by a power between that of a random walk and a straight line.
_POWER, _DOUBT = 0.75, 0.25
_FEWEST_STEPS = 3  # a report with fewer is a rough guide
_FIRST_VERSIONS = 4  # in which a warm-up may triple the rate at once


def _code_of_factor(factor: float) -> float:
    return 2 * _CODES * math.log2(factor)


_ROUGH, _LONG, _VERY_LONG, _ABSURD, _SPIKE = map(_code_of_factor, (2, 3, 10, 30, 8))


class Gauges:
    """An agent's readings of each fragment, at its last two turns."""

    def __init__(self) -> None:
        self._last: dict[int, tuple[float, float, int]] = {}  # two sums, and their entries
        self._before: dict[int, tuple[float, float, int]] = {}
        #: What `read` has last given. Any thread may look at it.
        self.last: Gauge = ()

    def is_usual(self, index: int, squares: float, steps: int) -> bool:
        return index in self._last and squares <= 4 * self._last[index][0] * steps ** (2 * _POWER)

    def note(self, index: int, squares: float, steps: int, moment: float, entries: int) -> None:
        """`squares` is |d_k|^2, and `moment` is the sum of the second moment."""
        if index in self._last:
            self._before[index] = self._last[index]
        self._last[index] = squares / steps ** (2 * _POWER), moment, entries

    def read(self) -> Gauge:
        if not self._last:
            return ()
        *sums, entries = np.sum(list(self._last.values()), 0)
        pairs = [(self._last[index][:2], old[:2]) for index, old in self._before.items()]
        new, old = np.sum(pairs, 0) if pairs else np.zeros((2, 2))
        found: list[int | None] = []
        for k in (0, 1):
            has_rise = old[k] > 0 and math.isfinite(old[k])
            found += [_code(sums[k] / entries), _code(new[k] / old[k]) if has_rise else None]
        self.last = tuple(found)
        return self.last


def _code(square: float) -> int | None:
    if not math.isfinite(square):
        return _WILD
    return round(_CODES * math.log2(square)) if square else None


def is_wild(report: Report) -> bool:
    """Whether its agent holds NaN or infinity."""
    return not len(report.payload) or report.gauge[:1] == (_WILD,)


def describe_fault(gauge: Gauge) -> str:
    """Why an owner has refused the agent that has this gauge."""
    length, rise, _, moment_rise = gauge or (None,) * 4
    if length == _WILD:
        return "NaN or infinity in its weights"
    if (moment_rise or 0) > _SPIKE and (rise or 0) <= _LONG:
        return "a spike of its gradients"
    return "steps far longer than the others'"


class Guide(NamedTuple):
    """What a report says of a healthy agent, by which the others are judged."""

    length: int | None = None
    moment: int | None = None
    steps: int = 0  # it is 0 at the common pace, where all have the same
    has_risen: bool = False


def as_a_guide(report: Report, is_resting: bool) -> Guide:
    if is_wild(report) or not report.gauge:
        return Guide()
    length, rise, moment, _ = report.gauge
    return Guide(None if is_resting else length, moment, report.steps, (rise or 0) > _LONG)


def is_faulty(
    report: Report, is_resting: bool, others: Sequence[Guide], is_cleared: bool = True
) -> bool:
    if is_wild(report) or not report.gauge:
        return is_wild(report)
    length, rise, moment, moment_rise = report.gauge
    lengths = [
        each.length
        + _DOUBT * abs(_code_of_factor(max(each.steps, 1) / max(report.steps, 1)))
        + _ROUGH * (0 < each.steps < _FEWEST_STEPS)
        for each in others
        if each.length is not None
    ]
    if length is not None and lengths and not is_resting:
        excess = length - statistics.median(lengths)
        have_all_risen = all(each.has_risen for each in others if each.length is not None)
        if (rise or 0) > _LONG and excess > (_VERY_LONG if have_all_risen else _LONG):
            return True
        if excess > _VERY_LONG and (rise is None or not is_cleared):
            return True
        # Under SGD, unusual data gives long steps. Of two agents, the steady one is in the right.
        if excess > _ABSURD and len(lengths) > 1:
            return True
    moments = [each.moment for each in others if each.moment is not None]
    if moment is None or moment_rise is None or not moments:
        return False
    return min(moment - statistics.median(moments), moment_rise) > _SPIKE


class Screen:
    """What an owner remembers of the agents, so that it can judge one while the others pause.

    A paused agent's guide is old, and the rate may have risen for all since. So that guide counts
    only against an agent that is not cleared, or whose readings no schedule explains.
    """

    def __init__(self) -> None:
        self.guides: dict[int, Guide] = {}  # from each agent's latest report
        self._cleared = set[int]()  # by the last comparison with another agent
        self._longest: dict[int, int] = {}  # of the lengths that have passed

    def can_judge(self, agents: Collection[int]) -> bool:
        """Whether a version with their reports has someone to compare them with."""
        return len({*agents, *self.guides}) > 1

    def keep_only(self, agents: Collection[int]) -> None:
        self.guides = {k: guide for k, guide in self.guides.items() if k in agents}

    def passing(
        self, reports: Mapping[int, Report], resting: Collection[int], stepping: Collection[int]
    ) -> list[int]:
        """The agents whose reports are not faulty."""
        self.guides |= {k: as_a_guide(each, k in resting) for k, each in reports.items()}
        found = []
        for agent, report in reports.items():
            is_cleared, length = agent in self._cleared, self.guides[agent].length
            is_usual = is_cleared and not self._has_leapt(agent, report)
            witnesses = {*reports, *stepping} if is_usual else self.guides
            others = [each for k, each in self.guides.items() if k in witnesses and k != agent]
            if is_faulty(report, agent in resting, others, is_cleared):
                self._cleared.discard(agent)
                continue
            found.append(agent)
            if length is not None:
                self._longest[agent] = max(length, self._longest.get(agent, length))
                self._cleared |= {agent for each in others if each.length is not None}
        return found

    def _has_leapt(self, agent: int, report: Report) -> bool:
        length, _, _, moment_rise = report.gauge or (None,) * 4
        is_record = length is not None and length > self._longest[agent] + _LONG
        return (is_record and report.base >= _FIRST_VERSIONS) or (moment_rise or 0) > _SPIKE


def excess_votes(guides: Mapping[int, Guide]) -> dict[int, int]:
    """For each agent whose second moment is far above the usual, the codes to take off it."""
    levels = {agent: each.moment for agent, each in guides.items() if each.moment is not None}
    most = statistics.median_low(levels.values() or [0]) + round(_SPIKE)
    return {agent: level - most for agent, level in levels.items() if level > most}
