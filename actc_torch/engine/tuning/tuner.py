"""The tuner: at each review, the agents compare their timings and settle on a setting.

A review ends a round that all agents know in advance: the last review named it, or an agent that
has been kept waiting announced it in its messages. Everything that is decided follows from what was
gathered, so the agents decide alike.
"""

import math
import statistics
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import torch

from ..._utils.announcing import announce
from ...cluster.process_group import ProcessGroup
from ...compression import per_agent
from .. import building
from ..round import Round
from ..state import AgentState
from ..tunable import NODE_LAG
from . import probe
from .balance import Balance
from .clock import Clock, Timing
from .costs import MOST_DELAY, NEGLIGIBLE, Conditions, CostModel, Load, Setting
from .stragglers import Batches, StragglerDetector

_WHAT = "tuning"
_FIRST_WINDOW, _WINDOW, _FEWEST_TIMED = 6, 12, 4  # rounds
_TUNING_SHARE = 0.01  # the share of the time for reviews once settled, and for probes
_GUESSED_COMPUTE = 0.1  # seconds, before any step has been timed
_QUICK_ON_ANY_LINK = 100_000  # bytes in a round
_UNEXPLAINED, _MOST_CAUTION = 1.3, 4.0
_MARGIN = 1.15  # by which a better setting must fit, so that noise does not bring it and take it


class _Report(NamedTuple):
    """What an agent tells the others at a review."""

    timing: Timing
    is_timed: bool
    is_free: bool  # to switch: it has data, and no stop or resync is on its way
    review_seconds: float  # of the last, without its probe
    batches: Batches | None


@dataclass
class _History:
    """What the agents remember from review to review. It is the same on all."""

    reviews: int = 0
    interval: int = _WINDOW
    uplinks: dict[str, float] = field(default_factory=dict)
    latency: float = 0.0
    probed_at: int = 0  # the round
    probe_seconds: float = 0.0
    #: How much slower rounds have found the links than the probe did, as when packets are lost.
    caution: float = 1.0


class Tuner:
    """Times an agent's rounds, and switches all agents to the setting that suits their links."""

    def __init__(self, state: AgentState) -> None:
        self._state = state
        self._clock, self._history, self._stragglers = Clock(), _History(), StragglerDetector()
        self._next_review, self._review_seconds = 0, 0.0
        self._longest_wait = math.inf  # a lasting wait above it calls an early review
        self._round_began = self._waited_before = 0.0
        self.balance: Balance | None = None

    def before_round(self, group: ProcessGroup, active: bool) -> None:
        state = self._state
        if (device := state.tensors.layout.chunks[0].device).type != "cpu":
            torch.accelerator.synchronize(device)  # or its computing would count as the round's
        self._clock.enter_round()
        if state.last_start.unseen:
            self._begin(group, active)
        self._round_began, self._waited_before = time.perf_counter(), state.totals.wait

    def after_round(self, group: ProcessGroup, active: bool) -> None:
        state, progress, clock = self._state, self._state.progress, self._clock
        seconds = time.perf_counter() - self._round_began
        clock.note(seconds, state.totals.wait - self._waited_before, state.tensors.layout.size)
        if self.balance and self.balance.is_changing:
            clock.forget()
        if not state.last_start.unseen:  # or the round has ended with a resync
            if progress.rounds + 1 in (self._next_review, progress.review_round):
                self._review(group, active)
            elif state.config.tunable and clock.has_waited_over(self._longest_wait):
                progress.review_requested = True
        clock.leave_round()

    def _begin(self, group: ProcessGroup, active: bool) -> None:
        """Before the first round after a start, which on a slow link could take history."""
        state, progress = self._state, self._state.progress
        has_started, state.last_start.unseen = state.last_start.unseen == "started", ""
        progress.review_round, progress.review_requested = 0, False
        self._longest_wait = math.inf
        if has_started:  # an agent may be new
            own = [asdict(self._history), asdict(self._stragglers), self._is_free(active)]
            history, stragglers, free = zip(*group.gather(own, _WHAT).values(), strict=True)
            eldest = max(range(len(history)), key=lambda k: history[k]["reviews"])
            self._history, self._stragglers = (
                _History(**history[eldest]),
                StragglerDetector(**stragglers[eldest]),
            )
            model = self._model(group)
            is_heavy = max(model.bytes_per_round(model.given_setting)) > _QUICK_ON_ANY_LINK
            is_untuned = not (self._history.reviews or progress.choice)
            if state.config.tunable and is_heavy and is_untuned and all(free):
                self._probe(group, model)
                conditions = self._conditions(group, _GUESSED_COMPUTE)
                self._switch(group, model, model.best(conditions), conditions, is_timed=False)
        self._clock.forget(and_next=1 + state.config.options.lag)
        self._next_review = progress.rounds + _FIRST_WINDOW + state.config.options.lag

    def _is_free(self, active: bool) -> bool:
        progress = self._state.progress
        is_stopping = progress.stop_requested or progress.stop_round > progress.rounds
        return active and not (is_stopping or progress.awaits_resync or progress.suspended)

    def _gather(self, group: ProcessGroup, active: bool) -> dict[int, _Report]:
        clock, balance = self._clock, self.balance
        batches = balance and [balance.batch_size, balance.planned[group.agent], balance.drawn]
        timing = [max(float(f"{each:.3g}"), 1e-6) for each in clock.typical()]  # short reports
        flags = [int(len(clock) >= _FEWEST_TIMED), int(self._is_free(active))]
        told = group.gather([timing, *flags, round(self._review_seconds, 3), batches], _WHAT)
        return {
            agent: _Report(Timing(*first), is_timed, is_free, seconds, last and Batches(*last))
            for agent, (first, is_timed, is_free, seconds, last) in told.items()
        }

    def _review(self, group: ProcessGroup, active: bool) -> None:
        state, progress, history = self._state, self._state.progress, self._history
        start, steps = time.perf_counter(), state.config.options.local_steps
        reports = self._gather(group, active)
        self._review_seconds = time.perf_counter() - start
        progress.review_round, progress.review_requested = progress.rounds + 1, False
        history.reviews += 1
        timings = {agent: report.timing for agent, report in reports.items()}
        period = statistics.fmean(t.compute + t.codec + t.wait for t in timings.values())
        expected_wait, is_unsettled = timings[group.agent].wait, True
        if all(report.is_timed for report in reports.values()):
            is_unsettled = False
            if all(report.is_free for report in reports.values()):
                busy = {k: (t.compute + t.codec) / steps for k, t in timings.items()}
                batches = {k: report.batches for k, report in reports.items()}
                is_unsettled = self._stragglers.update(group.agent, busy, batches, self.balance)
                if state.config.tunable and self._retune(group, timings, period):
                    is_unsettled, expected_wait = True, math.inf
        self._longest_wait = 1.5 * expected_wait + max(period / 4, NEGLIGIBLE)
        cost = min(report.review_seconds for report in reports.values())
        longest = max(4 * _WINDOW, math.ceil(cost / _TUNING_SHARE / period))
        history.interval = _WINDOW if is_unsettled else min(4 * history.interval, longest)
        self._next_review = progress.review_round + history.interval + state.config.options.lag
        self._clock.forget(and_next=state.config.options.lag)  # the wire has to fill again

    def _retune(self, group: ProcessGroup, timings: Mapping[int, Timing], period: float) -> bool:
        state, history, model = self._state, self._history, self._model(group)
        now = Setting.of(
            state.config.options, [state.config.compressors[agent] for agent in group.members]
        )
        slowest = max(timings.values(), key=lambda timing: timing.compute + timing.codec)
        observed = period / now.local_steps

        def measured() -> Conditions:
            return self._conditions(group, slowest.compute / now.local_steps)._replace(
                seconds_per_entry=slowest.codec / model.work(now), share=slowest.share
            )

        def surprise() -> float:
            return (observed - NEGLIGIBLE) / model.step_seconds(now, measured())

        is_over = observed > 1.05 * model.budget(measured())
        rounds = state.progress.rounds - history.probed_at
        if is_over and surprise() > (_UNEXPLAINED if history.uplinks else 1):
            self._probe(group, model)
            if surprise() > _UNEXPLAINED:
                history.caution = min(history.caution * surprise(), _MOST_CAUTION)
        elif state.progress.choice and rounds * period * _TUNING_SHARE >= history.probe_seconds:
            self._probe(group, model)  # a link that has become faster shows in no other way
            history.caution = max(0.8 * history.caution, 1.0)

        conditions = measured()
        best = model.best(conditions)
        if model.staleness_cost(best) < model.staleness_cost(now):
            best = model.best(conditions.slowed(_MARGIN, _MARGIN))
            is_worth_it = model.staleness_cost(best) < model.staleness_cost(now)
        else:
            is_worth_it = is_over and model.step_seconds(best, conditions) < 0.95 * min(
                observed, model.step_seconds(now, conditions)
            )
        return is_worth_it and self._switch(group, model, best, conditions)

    def _model(self, group: ProcessGroup) -> CostModel:
        state, config = self._state, self._state.config
        assert state.pipeline is not None and state.neighbours is not None
        side_payloads, topology = state.pipeline.side_payloads, state.neighbours.mixing.topology
        sliced = sum(each.nbytes for each in side_payloads.each if each.is_sliced)
        chunks = [chunk.size for chunk in state.tensors.layout.chunks]
        load = Load(chunks, side_payloads.nbytes - sliced, sliced * config.options.parts)
        given = per_agent(config.given.compressor, config.placement.agent_count)
        compressors = [given[agent] for agent in group.members]
        most_delay = NODE_LAG if config.is_in_a_node else MOST_DELAY
        return CostModel(config.given, compressors, config.tunable, topology, load, most_delay)

    def _probe(self, group: ProcessGroup, model: CostModel) -> None:
        history, neighbours = self._history, self._state.neighbours
        assert neighbours is not None
        size = max(model.message_bytes(each, 1) for each in model.given_setting.compressors)
        uplinks, history.latency, history.probe_seconds = probe.time_links(group, neighbours, size)
        history.uplinks = {str(agent): rate for agent, rate in uplinks.items()}
        history.probed_at = self._state.progress.rounds

    def _conditions(self, group: ProcessGroup, compute: float) -> Conditions:
        history = self._history
        usual = statistics.median(history.uplinks.values() or [math.inf])
        uplinks = tuple(history.uplinks.get(str(agent), usual) for agent in group.members)
        return Conditions(compute, uplinks, history.latency).slowed(history.caution)

    def _switch(
        self,
        group: ProcessGroup,
        model: CostModel,
        setting: Setting,
        conditions: Conditions,
        is_timed: bool = True,
    ) -> bool:
        state = self._state
        choice = model.as_options(setting, group.members, state.config.placement.agent_count)
        if choice == state.progress.choice:
            return False
        Round(state).flush()
        building.switch(state, group, choice)
        if group.agent == group.members[0]:
            step = model.step_seconds(setting, conditions) if is_timed else None
            announce(__name__, _explanation(state, conditions, step))
        return True


def _explanation(state: AgentState, conditions: Conditions, step: float | None) -> str:
    pins: dict[str, Any] = {
        name: getattr(state.config.options, name) for name in state.config.tunable
    }
    if not state.config.options.can_stagger and pins.keys() & {"local_steps", "overlap"}:
        # wrap's choice of it depends on these.
        pins["drift_correction"] = state.config.options.drift_correction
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
        f"actc: at step {state.progress.steps}, tuned to {listed} ({'; '.join(found)}). Give these "
        "options to pin them."
    )
