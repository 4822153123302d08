"""`batches` and `every`, with which one training loop serves either pace."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from torch.optim.lr_scheduler import ChainedScheduler, ReduceLROnPlateau

from .agent.own_pace.communicator import OwnPaceCommunicator
from .dealing import dealt_out
from .parameter_tracker import ParameterTracker

T = TypeVar("T")

_MOST_EMPTY_PASSES = 100  # in a row. An agent's share of a short epoch may be under one batch.


class _Question(NamedTuple):
    """The last call of `every` with some `n`."""

    asked_at: int  # the clock
    done: int  # no multiple up to this reading is due again
    true_in: tuple[int, int] | None  # the iteration, if the answer was yes


class Loop:
    """Where a training loop is on the job's clock."""

    def __init__(self, tracker: ParameterTracker) -> None:
        self._tracker, self._agent = tracker, tracker.communicator
        self._batches = self._epoch = 0
        self._stopped_after: int | None = None
        self._asked: dict[int, _Question] = {}

    @property
    def has_stopped(self) -> bool:
        """Whether a stop request has ended `batches`, and no step has followed."""
        return self._stopped_after == self._tracker.steps_taken

    def every(self, n: int) -> bool:
        if not isinstance(n, Integral) or n < 1:
            raise ValueError(f"every() takes a whole number of steps >= 1, not {n!r}.")
        tracker, steps = self._tracker, self._agent.steps
        iteration = tracker.steps_taken, self._batches
        before = tracker.stepped_from
        asked_at, done, true_in = self._asked.get(n, (before, before, None))
        if not tracker.running_from <= asked_at <= steps:  # after a load, or a return to the job
            done = tracker.running_from
        elif true_in and isinstance(self._agent, OwnPaceCommunicator):
            done = max(done, self._agent.furthest_in_call(asked_at))
        is_due = true_in == iteration or (steps // n > done // n and steps == tracker.stepped_to)
        self._asked[n] = _Question(steps, max(done, steps), iteration if is_due else None)
        return is_due

    def batches(self, loader: Iterable[T], steps: int, scheduler: Any) -> Iterator[T]:
        if not isinstance(steps, Integral) or steps < 0:
            raise ValueError(f"steps must be a whole number >= 0, not {steps!r}.")
        listed = scheduler if isinstance(scheduler, list | tuple) else [scheduler] * bool(scheduler)
        return self._run(loader, int(steps), [*map(_Schedule, listed)])

    def _run(
        self, loader: Iterable[T], steps: int, schedules: Sequence["_Schedule"]
    ) -> Iterator[T]:
        tracker, agent = self._tracker, self._agent
        agent.reporter.last_step = steps
        with contextlib.ExitStack() as stack:
            if isinstance(agent, OwnPaceCommunicator):
                tracker.release()
                tracker.prepare()  # so that the first step waits for nobody
                agent.last_step = steps
                stack.callback(setattr, agent, "last_step", math.inf)
                stack.enter_context(dealt_out(loader, agent))
            source, began = self._passes(loader), tracker.steps_taken
            while agent.steps < steps and not (agent.should_stop and tracker.steps_taken > began):
                batch, self._batches = next(source), self._batches + 1
                for schedule in schedules:
                    schedule.move_to(agent.steps)
                yield batch
            source.close()
            self._stopped_after = tracker.steps_taken if agent.steps < steps else None
            if agent.world_size > 1:
                tracker.join()
            for schedule in schedules:
                schedule.move_to(min(agent.steps, steps))

    def _passes(self, loader: Iterable[T]) -> Generator[T, None, None]:
        """A resumed or returned agent begins with the epoch that the job has come to."""
        with contextlib.suppress(TypeError, ZeroDivisionError):
            self._epoch = max(self._epoch, self._agent.steps // len(loader))  # type: ignore[arg-type]
        empty = 0
        for epoch in itertools.count(self._epoch):
            self._epoch, empty = epoch + 1, empty + 1
            set_epoch(loader, epoch)
            for batch in loader:
                empty = 0
                yield batch
            if empty >= (1 if isinstance(loader, Iterator) else _MOST_EMPTY_PASSES):
                raise ValueError(
                    f"The loader has no more batches at step {self._agent.steps}. Pass one that "
                    "can be read again and again, such as a DataLoader, or an endless iterator."
                )


def set_epoch(loader: Any, epoch: int) -> None:
    batches = getattr(loader, "batch_sampler", None)
    parts = [getattr(each, "sampler", None) for each in (loader, batches)]
    every = [loader, getattr(loader, "dataset", None), batches, *parts]
    for each in {id(each): each for each in every}.values():
        if callable(method := getattr(each, "set_epoch", None)):
            method(epoch)


class _Schedule:
    """Steps a scheduler as often as the job's clock has ticked."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = self._counter = scheduler
        while isinstance(self._counter, ChainedScheduler):  # which has no count of its own
            self._counter = self._counter._schedulers[0]
        if isinstance(scheduler, ReduceLROnPlateau) or not hasattr(self._counter, "last_epoch"):
            raise TypeError(
                f"batches() cannot keep a {type(scheduler).__name__} on the job's clock. Pass a "
                "scheduler of torch's that steps once for each step, or leave it out and step it "
                "yourself."
            )
        self._left_at: int | None = None

    def move_to(self, steps: int) -> None:
        if self._left_at is not None and self._counter.last_epoch == self._left_at + 1 > steps:
            raise ValueError(
                "The loop steps a scheduler that batches() keeps on the job's clock. Leave out "
                "scheduler.step()."
            )
        if self._counter.last_epoch < steps:
            with warnings.catch_warnings():  # a newcomer's optimizer has not stepped yet
                warnings.filterwarnings("ignore", ".*`lr_scheduler.step")
                for _ in range(steps - self._counter.last_epoch):
                    self._scheduler.step()
        self._left_at = self._counter.last_epoch
