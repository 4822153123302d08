"""Telling `actc launch` how this process's agent is doing, and hearing of the rest of the job.

The loop's thread only leaves marks. A thread of its own reads them, so the launcher still hears of
an agent whose loop waits or has paused.
"""

import atexit
import contextlib
import functools
import itertools
import math
import os
import statistics
import threading
import time
import weakref
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.records import from_json
from ...cluster.process_group import TrafficMeter
from ...cluster.vitals import Vitals, host_names
from ...shared_model.fetching import Meter
from ...transport import launchers_desk
from .state import AgentState

_MARK, _PERIOD = 0.5, 1.0  # seconds, as are the next
_SPEED_SPAN, _RATE_SPAN = 8.0, 30.0
_SHORTEST_PAUSE, _LATELY = 5.0, 20.0
_MOST_FIGURES, _LONGEST_NAME = 8, 32


class _Mark(NamedTuple):
    """The agent's counters after some step."""

    at: float
    steps: int  # its own
    clock: int
    waited: float
    sent: int


class Reporter:
    """One agent's vitals. All but `vitals` is for the loop's thread."""

    def __init__(self, state: AgentState, meter: TrafficMeter, device: torch.device) -> None:
        self._state, self._meter = weakref.ref(state), meter
        #: The step at which the run ends, if the loop has said so.
        self.last_step = 0
        self.is_in_a_step = self.is_closed = False
        #: Whether `actc stop` has asked for the job to end.
        self.is_ending = False
        #: The vitals of all agents that are present, each behind its host's name.
        self.job: list[tuple[str, Vitals]] = []
        self._marks, self._steps = deque[_Mark](maxlen=128), 0
        self._sums: dict[str, tuple[Any, int]] = {}
        self._figures: dict[str, float] = {}
        self._stopped_at: int | None = None  # in its own steps, as is the next
        self._saved_at, self._read_at = -1, -math.inf
        self._left_out, self._refused_at, self._fault = 0, -math.inf, (0, "")
        self._is_heard, self._device = _start(os.getpid()), ""
        if self._is_heard:
            self._device = _describe(device)
            _reporters.append(weakref.ref(self))

    def note_step(self, state: AgentState, should_stop: bool) -> None:
        self._steps, self.is_in_a_step, now = self._steps + 1, False, time.monotonic()
        if should_stop and self.is_ending and self._stopped_at is None:
            self._stopped_at = self._steps
        if self._marks and now < self._marks[-1].at + _MARK:
            return
        totals, meter = state.totals, self._meter
        waited, sent = totals.wait + meter.waits.seconds, totals.sent + meter.bytes
        self._marks.append(_Mark(now, self._steps, state.progress.steps, waited, sent))
        if (model := state.shared) and model.left_out != self._left_out:
            self._left_out, self._refused_at = model.left_out, now
            self._fault = state.progress.steps, model.fault

    def note_save(self) -> None:
        self._saved_at = self._steps

    def note_figures(self, figures: Mapping[str, float | Tensor]) -> None:
        """A tensor is read about once a second, since that waits for its device."""
        if len({*figures, *self._sums, *self._figures}) > _MOST_FIGURES:
            raise ValueError(f"report() takes at most {_MOST_FIGURES} names in a run.")
        for name, value in figures.items():
            is_one = (
                value.numel() == 1 if isinstance(value, Tensor) else hasattr(value, "__float__")
            )
            if not is_one or len(name) > _LONGEST_NAME:
                raise ValueError(
                    f"report() takes single numbers, with names of up to {_LONGEST_NAME} "
                    f"characters. {name[:_LONGEST_NAME]} is not one."
                )
            value = value.detach().float() if isinstance(value, Tensor) else float(value)
            total, count = self._sums.get(name, (0.0, 0))
            self._sums[name] = (total + value, count + 1) if self._is_heard else (0.0, 0)
        if self._is_heard and time.monotonic() > self._read_at + _PERIOD:
            means = {name: float(total) / count for name, (total, count) in self._sums.items()}
            self._figures = self._figures | {k: float(f"{x:.5g}") for k, x in means.items()}
            self._sums, self._read_at = {}, time.monotonic()

    def vitals(self, state: AgentState) -> Vitals:
        now, marks, options = time.monotonic(), list(self._marks), state.config.options
        speed, rates = _speed(marks), _rates(marks, now)
        step_seconds = 1 / rates.steps if rates.steps else 0.0
        is_still = not marks or now > marks[-1].at + max(_SHORTEST_PAUSE, 3 * step_seconds)
        is_waiting = self.is_in_a_step or self._meter.waits.is_running
        phase: Any = "training" if not is_still else "waiting" if is_waiting else "paused"
        fetched = Meter.share if Meter.share is not None or not state.standing.is_fetching else 0
        if fetched is not None or not marks:
            phase = "starting" if fetched is None else "fetching"
        stop: Any = ""
        if self._stopped_at is not None and self._steps > self._stopped_at + 1:
            stop = "saved" if self._saved_at >= self._stopped_at else "ignored"
        lately = max(_LATELY, 2 * options.cycle / rates.clock if rates.clock else 0)
        return Vitals(
            state.config.placement.agent,
            phase,
            self._device,
            has_own_pace=options.pace == "own",
            step=state.progress.steps,
            last_step=self.last_step,
            job_speed=_rounded(rates.clock),
            speed=_rounded(speed),
            rate=_rounded(rates.steps),
            sending=_rounded(rates.sent),
            uplink=_rounded(self._meter.uplink),
            cycle=options.cycle,
            fetched=_rounded(fetched or 0),
            left_out=self._left_out,
            left_out_at=self._fault[0],
            fault=self._fault[1],
            is_screened=now < self._refused_at + lately,
            stop=stop,
            figures=self._figures,
        )


def _speed(marks: list[_Mark]) -> float:
    """A median, so that an evaluation or a save does not make the agent look slow."""
    pairs = list(itertools.pairwise(marks))
    recent = [pair for pair in pairs[:-3] if pair[0].at > marks[-1].at - _SPEED_SPAN] + pairs[-3:]
    busy = [((b.at - a.at) - (b.waited - a.waited)) / (b.steps - a.steps) for a, b in recent]
    return 1 / seconds if busy and (seconds := statistics.median(busy)) > 0 else 0.0


class _Rates(NamedTuple):
    """The rise of a mark's counters in a second."""

    steps: float = 0.0
    clock: float = 0.0
    sent: float = 0.0


def _rates(marks: list[_Mark], now: float) -> _Rates:
    if len(marks) < 2:
        return _Rates()
    first = next((each for each in marks[:-2] if each.at > marks[-1].at - _RATE_SPAN), marks[-2])
    last = marks[-1]
    # A pause counts once it is longer than the last step.
    seconds = max(last.at, now - max(last.at - marks[-2].at, _SHORTEST_PAUSE)) - first.at
    rises = last.steps - first.steps, last.clock - first.clock, last.sent - first.sent
    return _Rates(*(max(rise, 0) / seconds for rise in rises))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _describe(device: torch.device) -> str:
    if device.type != "cuda":
        return device.type
    return torch.cuda.get_device_name(device).removeprefix("NVIDIA ").removeprefix("GeForce ")


# ---- the thread, of which a process has one

_reporters: "list[weakref.ref[Reporter]]" = []  # from the oldest on


@functools.cache
def _start(pid: int) -> bool:
    """False if no launcher has started this process."""
    if connect := launchers_desk():
        ending = threading.Event()
        thread = threading.Thread(None, _run, "actc-vitals", (connect, ending), daemon=True)
        thread.start()
        atexit.register(thread.join, 3.0)
        atexit.register(ending.set)  # which runs first
    return bool(connect)


def _run(connect: Any, ending: threading.Event) -> None:
    with contextlib.suppress(OSError), contextlib.closing(connect()) as desk:  # the launcher ends
        while not ending.is_set():
            _exchange(desk)
            ending.wait(_PERIOD)


def _exchange(desk: Any) -> None:
    """The process's oldest open optimizer speaks for it, and all of them hear the answer."""
    reporters = (each for reference in list(_reporters) if (each := reference()))
    agents = [
        (each, state) for each in reporters if not each.is_closed and (state := each._state())
    ]
    if not agents:
        return
    vitals, local = agents[0][0].vitals(agents[0][1]), int(os.environ.get("LOCAL_RANK", 0))
    reply = desk.ask("vitals", local=local, vitals=vitals)
    job = from_json(list[tuple[str, Vitals]], reply["job"])
    host_names.update(enumerate(reply["names"][:: agents[0][1].config.placement.size]))
    for reporter, state in agents:
        reporter.job = job
        if reply["stop"] and not reporter.is_ending:
            reporter.is_ending = state.progress.stop_requested = True
