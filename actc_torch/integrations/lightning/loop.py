"""Keeping Lightning's training loop from waiting for other hosts, and in step with theirs."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any

from ..._utils.patching import replaced
from ...optim.optimizer import ACTCOptimizer
from ..steps import Flags, MissedSteps, Schedule
from . import pl
from .data import Data


class SteadyLoop:
    """Replaces the calls that Lightning makes in every batch by flags, until `close`.

    They are for SIGTERM, for `max_time`, and for saving and validating by the clock.
    """

    def __init__(self, trainer: Any, agent: ACTCOptimizer, data: Data) -> None:
        self._trainer, self._loop, self._agent = trainer, trainer.fit_loop.epoch_loop, agent
        self._flags, self._due = Flags(agent, ending=("stop",)), set[str]()
        agent.communicator.reporter.last_step = max(trainer.max_steps, 0)
        self._missed: MissedSteps | None = None
        configs = trainer.lr_scheduler_configs if agent.options.on_failure == "continue" else ()
        self._schedules, self._data = [(each, Schedule(each.scheduler)) for each in configs], data
        self._validated_at = time.monotonic()
        #: Whether a training batch is under way.
        self.is_in_batch = False
        #: What the strategy's `broadcast` returns in place of communicating, if anything.
        self.answer: Callable[[bool], bool] | None = None
        self._patches = patches = contextlib.ExitStack()
        patches.enter_context(replaced(self._loop, "_broadcast_sigterm_tensor", lambda: None))
        patches.enter_context(
            replaced(trainer._signal_connector, "_sigterm_notifier_fn", self._on_sigterm)
        )
        patches.enter_context(
            replaced(self._loop, "advance", functools.partial(self._advance, self._loop.advance))
        )
        for place, callback in enumerate(trainer.callbacks):
            if isinstance(callback, pl.callbacks.Timer):
                self._answer_in(callback, "on_train_batch_end", lambda own: own)
            elif getattr(callback, "_train_time_interval", None) is not None:
                skips = functools.partial(self._skips_saving, f"save {place}")
                self._answer_in(callback, "on_train_batch_end", skips)

    def close(self) -> None:
        self._patches.close()

    def _answer_in(self, callback: Any, hook: str, answer: Callable[[bool], bool]) -> None:
        """The first broadcast in that hook gets this answer."""
        usual = getattr(callback, hook)

        def answer_once(own: bool) -> bool:
            self.answer = None
            return answer(own)

        def run(*args: Any, **kwargs: Any) -> None:
            with replaced(self, "answer", answer_once):
                usual(*args, **kwargs)

        self._patches.enter_context(replaced(callback, hook, run))

    def _take(self, flag: str, is_wanted: bool) -> bool:
        """Whether all agents act on the flag now. Otherwise it is raised, if it `is_wanted`."""
        if flag in self._due:
            self._due.remove(flag)
            return True
        if is_wanted:
            self._flags.raise_(flag)
        return False

    def _skips_saving(self, flag: str, own: bool) -> bool:
        return not self._take(flag, is_wanted=not own)

    def _on_sigterm(self, number: int, frame: Any) -> None:
        if not self._flags.is_raised("SIGTERM") and self._trainer.strategy.launcher is not None:
            self._trainer.strategy.launcher.kill(number)
        self._flags.raise_("SIGTERM")

    def _advance(self, advance: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        trainer = self._trainer
        self._missed = self._missed or MissedSteps(self._agent)
        was_stopping = trainer.should_stop
        with replaced(self, "is_in_batch", True):
            advance(*args, **kwargs)
        self._due |= self._flags.poll()
        if self._take("stop", is_wanted=False):
            trainer.should_stop = True
        elif trainer.should_stop and not was_stopping:
            trainer.should_stop = self._flags.now_or_later("stop")
        trainer._signal_connector.received_sigterm |= self._take("SIGTERM", is_wanted=False)
        if (interval := trainer._val_check_time_interval) is not None:
            is_due = self._take("validate", time.monotonic() - self._validated_at >= interval)
            self._validated_at = time.monotonic() if is_due else self._validated_at
            trainer._last_val_time = -math.inf if is_due else math.inf

    # ---- coming back to a job that has gone on

    def after_optimizer_step(self) -> None:
        """If steps were missed, move the loop to where the other agents' are."""
        if not (self._missed and self._missed.after_step()):
            return
        trainer, loop, step = self._trainer, self._loop, self._agent.steps
        missed, epoch_before = step - 1 - trainer.global_step, trainer.current_epoch
        steps = step_counter(trainer)
        steps.ready, steps.completed = step, step - 1
        loop._batches_that_stepped += missed
        each, batches = trainer.accumulate_grad_batches, trainer.num_training_batches
        if math.isinf(batches):
            set_progress(loop.batch_progress.current, loop.batch_idx + missed * each)
            set_progress(loop.batch_progress.total, step * each - 1)
        else:
            epoch, earlier = divmod(step - 1, math.ceil(batches / each))
            self._move_to(epoch, min((earlier + 1) * each, batches) - 1)
        for config, schedule in self._schedules:
            count = missed if config.interval == "step" else trainer.current_epoch - epoch_before
            if trainer.lightning_module.automatic_optimization:
                schedule.move(count // config.frequency)

    def _move_to(self, epoch: int, batch: int) -> None:
        """Our sampler goes on where the others' are. Another loader begins anew, and ends early."""
        fit_loop, progress = self._trainer.fit_loop, self._loop.batch_progress
        batches = self._trainer.num_training_batches
        for tracker in (fit_loop.epoch_progress.current, fit_loop.epoch_progress.total):
            set_progress(tracker, epoch)
        set_progress(progress.current, batch)
        set_progress(progress.total, epoch * batches + batch)
        self._data.move_to(epoch, batch + 1)
        fetcher = iter(fit_loop._data_fetcher)
        fetcher.fetched += batch + 1
        progress.is_last_batch = fetcher.done = batch + 1 == fetcher.length


def step_counter(trainer: Any) -> Any:
    """The tracker whose completed steps are `global_step`."""
    loop = trainer.fit_loop.epoch_loop
    if trainer.lightning_module.automatic_optimization:
        return loop.automatic_optimization.optim_progress.optimizer.step.total
    return loop.manual_optimization.optim_step_progress.total


def set_progress(tracker: Any, index: int) -> None:
    """The one with this index is under way."""
    tracker.ready = tracker.started = index + 1
    tracker.processed = tracker.completed = index
