"""Meetings, at which the agents compare their timings and settle on a setting.

A meeting ends a round that all agents know in advance: the last meeting named it, or an agent that
has been kept waiting announced it in its messages. Everything that is decided follows from what was
gathered, so the agents decide alike.
"""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import torch

from ..._utils.announcing import announce
from ...cluster.process_group import ProcessGroup
from ...compression import per_agent
from ..state import AgentState
from ..tunable import NODE_LAG
from . import probe
from .balance import Balance
from .clock import Clock, Timing
from .costs import MOST_DELAY, NEGLIGIBLE, Conditions, CostModel, Load, Setting
from .pace import Batches, Pace

_WHAT = "tuning"
_FIRST_WINDOW, _WINDOW, _FEWEST_TIMED = 6, 12, 4  # rounds
_UPKEEP = 0.01  # the share of the time for meetings once settled, and for probes
_GUESSED_COMPUTE = 0.1  # seconds, before any step has been timed
_QUICK_ON_ANY_LINK = 100_000  # bytes in a round
_UNEXPLAINED, _MOST_CAUTION = 1.3, 4.0
_MARGIN = 1.15  # by which a better setting must fit, so that noise does not bring it and take it


class _Report(NamedTuple):
    timing: Timing
    is_timed: bool
    is_free: bool  # to switch: it has data, and no stop or resync is on its way
    meeting_seconds: float  # of the last, without its probe
    batches: Batches | None


@dataclass
class _Minutes:
    """What the agents remember from meeting to meeting. It is the same on all."""

    meetings: int = 0
    interval: int = _WINDOW
    uplinks: dict[str, float] = field(default_factory=dict)
    latency: float = 0.0
    probed_at: int = 0  # the round
    probe_seconds: float = 0.0
    #: How much slower rounds have found the links than the probe did, as when packets are lost.
    caution: float = 1.0


class Tuner:
    def __init__(self, node: AgentState, empty_the_wire: Callable[[], None]) -> None:
        self._node, self._empty_the_wire = node, empty_the_wire
        self._clock, self._minutes, self._pace = Clock(), _Minutes(), Pace()
        self._next_meeting, self._alarm, self._meeting_seconds = 0, math.inf, 0.0
        self.balance: Balance | None = None

    @contextlib.contextmanager
    def around_round(self, mesh: ProcessGroup, active: bool) -> Iterator[None]:
        node, progress, clock = self._node, self._node.progress, self._clock
        if (device := node.layout.chunks[0].device).type != "cpu":
            torch.accelerator.synchronize(device)  # or its computing would count as the round's
        with clock.not_computing():
            if node.has_just:
                self._begin(mesh, active)
            start, waited = time.perf_counter(), node.totals.wait
            yield
            clock.note(time.perf_counter() - start, node.totals.wait - waited, node.layout.size)
            if self.balance and self.balance.is_changing:
                clock.forget()
            if node.has_just:  # the round ended with a resync
                return
            if progress.rounds + 1 in (self._next_meeting, progress.meeting_round):
                self._meet(mesh, active)
            elif node.knobs and clock.has_waited_over(self._alarm):
                progress.meeting_requested = True

    def _begin(self, mesh: ProcessGroup, active: bool) -> None:
        """Before the first round after a start, which on a slow link could take minutes."""
        node, progress = self._node, self._node.progress
        has_started, node.has_just = node.has_just == "started", ""
        progress.meeting_round, progress.meeting_requested = 0, False
        self._alarm = math.inf
        if has_started:  # an agent may be new
            own = [asdict(self._minutes), asdict(self._pace), self._is_free(active)]
            minutes, paces, free = zip(*mesh.gather(own, _WHAT).values(), strict=True)
            eldest = max(range(len(minutes)), key=lambda k: minutes[k]["meetings"])
            self._minutes, self._pace = _Minutes(**minutes[eldest]), Pace(**paces[eldest])
            model = self._model(mesh)
            is_heavy = max(model.bytes_per_round(model.richest)) > _QUICK_ON_ANY_LINK
            is_untuned = not (self._minutes.meetings or progress.choice)
            if node.knobs and is_heavy and is_untuned and all(free):
                self._probe(mesh, model)
                conditions = self._conditions(mesh, _GUESSED_COMPUTE)
                self._switch(mesh, model, model.best(conditions), conditions, is_timed=False)
        self._clock.forget(and_next=1 + node.options.lag)
        self._next_meeting = progress.rounds + _FIRST_WINDOW + node.options.lag

    def _is_free(self, active: bool) -> bool:
        progress = self._node.progress
        is_stopping = progress.stop_requested or progress.stop_round > progress.rounds
        return active and not (is_stopping or progress.awaits_restart or progress.holding)

    def _gather(self, mesh: ProcessGroup, active: bool) -> dict[int, _Report]:
        clock, balance = self._clock, self.balance
        batches = balance and [balance.batch_size, balance.planned[mesh.agent], balance.drawn]
        timing = [max(float(f"{each:.3g}"), 1e-6) for each in clock.typical()]  # short reports
        flags = [int(len(clock) >= _FEWEST_TIMED), int(self._is_free(active))]
        told = mesh.gather([timing, *flags, round(self._meeting_seconds, 3), batches], _WHAT)
        return {
            agent: _Report(Timing(*first), is_timed, is_free, seconds, last and Batches(*last))
            for agent, (first, is_timed, is_free, seconds, last) in told.items()
        }

    def _meet(self, mesh: ProcessGroup, active: bool) -> None:
        node, progress, minutes = self._node, self._node.progress, self._minutes
        start, steps = time.perf_counter(), node.options.local_steps
        reports = self._gather(mesh, active)
        self._meeting_seconds = time.perf_counter() - start
        progress.meeting_round, progress.meeting_requested = progress.rounds + 1, False
        minutes.meetings += 1
        timings = {agent: report.timing for agent, report in reports.items()}
        period = statistics.fmean(t.compute + t.passes + t.wait for t in timings.values())
        expected_wait, is_unsettled = timings[mesh.agent].wait, True
        if all(report.is_timed for report in reports.values()):
            is_unsettled = False
            if all(report.is_free for report in reports.values()):
                busy = {k: (t.compute + t.passes) / steps for k, t in timings.items()}
                batches = {k: report.batches for k, report in reports.items()}
                is_unsettled = self._pace.review(mesh.agent, busy, batches, self.balance)
                if node.knobs and self._retune(mesh, timings, period):
                    is_unsettled, expected_wait = True, math.inf
        self._alarm = 1.5 * expected_wait + max(period / 4, NEGLIGIBLE)
        cost = min(report.meeting_seconds for report in reports.values())
        longest = max(4 * _WINDOW, math.ceil(cost / _UPKEEP / period))
        minutes.interval = _WINDOW if is_unsettled else min(4 * minutes.interval, longest)
        self._next_meeting = progress.meeting_round + minutes.interval + node.options.lag
        self._clock.forget(and_next=node.options.lag)  # the wire has to fill again

    def _retune(self, mesh: ProcessGroup, timings: Mapping[int, Timing], period: float) -> bool:
        node, minutes, model = self._node, self._minutes, self._model(mesh)
        now = Setting.of(node.options, [node.compressors[agent] for agent in mesh.members])
        slowest = max(timings.values(), key=lambda timing: timing.compute + timing.passes)
        observed = period / now.local_steps

        def measured() -> Conditions:
            return self._conditions(mesh, slowest.compute / now.local_steps)._replace(
                seconds_per_entry=slowest.passes / model.work(now), share=slowest.share
            )

        def surprise() -> float:
            return (observed - NEGLIGIBLE) / model.step_seconds(now, measured())

        is_over = observed > 1.05 * model.budget(measured())
        rounds = node.progress.rounds - minutes.probed_at
        if is_over and surprise() > (_UNEXPLAINED if minutes.uplinks else 1):
            self._probe(mesh, model)
            if surprise() > _UNEXPLAINED:
                minutes.caution = min(minutes.caution * surprise(), _MOST_CAUTION)
        elif node.progress.choice and rounds * period * _UPKEEP >= minutes.probe_seconds:
            self._probe(mesh, model)  # a link that has become faster shows in no other way
            minutes.caution = max(0.8 * minutes.caution, 1.0)

        conditions = measured()
        best = model.best(conditions)
        if model.harm(best) < model.harm(now):
            best = model.best(conditions.slowed(_MARGIN, _MARGIN))
            is_worth_it = model.harm(best) < model.harm(now)
        else:
            is_worth_it = is_over and model.step_seconds(best, conditions) < 0.95 * min(
                observed, model.step_seconds(now, conditions)
            )
        return is_worth_it and self._switch(mesh, model, best, conditions)

    def _model(self, mesh: ProcessGroup) -> CostModel:
        node = self._node
        riders, given = node.riders.each, per_agent(node.given.compressor, node.agents)
        turning = sum(rider.nbytes for rider in riders if rider.takes_turns)
        chunks = [chunk.size for chunk in node.layout.chunks]
        load = Load(chunks, node.riders.nbytes - turning, turning * node.options.parts)
        compressors = [given[agent] for agent in mesh.members]
        most_delay = NODE_LAG if node.is_part else MOST_DELAY
        return CostModel(node.given, compressors, node.knobs, node.topology, load, most_delay)

    def _probe(self, mesh: ProcessGroup, model: CostModel) -> None:
        minutes = self._minutes
        size = max(model.message_bytes(each, 1) for each in model.richest.compressors)
        uplinks, minutes.latency, minutes.probe_seconds = probe.time_links(
            mesh, self._node.wiring, size
        )
        minutes.uplinks = {str(agent): rate for agent, rate in uplinks.items()}
        minutes.probed_at = self._node.progress.rounds

    def _conditions(self, mesh: ProcessGroup, compute: float) -> Conditions:
        minutes = self._minutes
        usual = statistics.median(minutes.uplinks.values() or [math.inf])
        uplinks = tuple(minutes.uplinks.get(str(agent), usual) for agent in mesh.members)
        return Conditions(compute, uplinks, minutes.latency).slowed(minutes.caution)

    def _switch(
        self,
        mesh: ProcessGroup,
        model: CostModel,
        setting: Setting,
        conditions: Conditions,
        is_timed: bool = True,
    ) -> bool:
        node = self._node
        choice = model.as_options(setting, mesh.members, node.agents)
        if choice == node.progress.choice:
            return False
        self._empty_the_wire()
        node.switch(mesh, choice)
        if mesh.agent == mesh.members[0]:
            step = model.step_seconds(setting, conditions) if is_timed else None
            announce(__name__, _explanation(node, conditions, step))
        return True


def _explanation(node: AgentState, conditions: Conditions, step: float | None) -> str:
    pins: dict[str, Any] = {name: getattr(node.options, name) for name in node.knobs}
    if not node.options.can_stagger and pins.keys() & {"local_steps", "overlap"}:
        # wrap's choice of it depends on these.
        pins["drift_correction"] = node.options.drift_correction
    found = []
    if (rate := min(conditions.uplinks)) < math.inf:
        found.append(f"the slowest uplink carries {8e-6 * rate:,.1f} Mbit/s")
    if conditions.latency:
        found.append(f"a message takes {1e3 * conditions.latency:.0f} ms")
    if step is not None:
        found.append(f"a step computes for {1e3 * conditions.compute:.0f} ms")
        found.append(f"in all it should take {1e3 * step:.0f}")
    listed = ", ".join(f"{name}={value!r}" for name, value in pins.items())
    return (
        f"actc: at step {node.progress.steps}, tuned to {listed} ({'; '.join(found)}). Give these "
        "options to pin them."
    )
