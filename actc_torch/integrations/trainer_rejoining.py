"""Moving `Trainer`'s loop to where the other agents' are, when its agent has been away."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

from ..optim.optimizer import ACTCOptimizer
from .collectives import gather_json
from .steps import MissedSteps, Schedule


class _ElsewhereError(Exception):
    """Leaves an epoch that the other agents are no longer in, or are elsewhere in."""


class Rejoining:
    """After a return, the step count says which epoch it is, and when that epoch ends."""

    def __init__(
        self, trainer: Any, agent: ACTCOptimizer, steps_per_epoch: int, schedule: Schedule | None
    ) -> None:
        self._schedule = schedule
        self._trainer, self._agent, self._steps_per_epoch = trainer, agent, steps_per_epoch
        self._missed, self._is_on = MissedSteps(agent), agent.options.on_failure == "continue"
        self._returned_at, self._has_just_returned = 0, False

    def run_epoch(self, run: Callable[..., None], **given: Any) -> None:
        state, end = self._trainer.state, (given["epoch"] + 1) * self._steps_per_epoch
        trainer, outer = self._trainer, given["epoch"]
        is_sized = state.num_train_epochs < sys.maxsize
        while not self._returned_at or state.global_step < end:
            if self._returned_at and is_sized:
                given["epoch"], steps = divmod(state.global_step, self._steps_per_epoch)
                if dealer := getattr(given["train_dataloader"], "dealer", None):
                    dealer.done = steps * trainer.args.gradient_accumulation_steps
            with contextlib.suppress(_ElsewhereError):
                run(**given)
                # One that had trained further alone is back in an epoch before `Trainer`'s own.
                is_behind = self._returned_at and state.global_step <= outer * self._steps_per_epoch
                if trainer.control.should_training_stop or not (is_sized and is_behind):
                    return
                begin = trainer.callback_handler.on_epoch_begin
                trainer.control = begin(trainer.args, state, trainer.control)
            given["resume_from_checkpoint"] = None

    def before_callbacks(self) -> None:
        """After a step, and before `Trainer` decides whether to evaluate and save."""
        trainer, state = self._trainer, self._trainer.state
        if self._missed.after_step() and self._is_on:
            missed, state.global_step = self._agent.steps - state.global_step, self._agent.steps
            if self._schedule:
                self._schedule.move(missed)
            trainer._globalstep_last_logged += missed
            trainer._initial_global_step += missed
            self._returned_at, self._has_just_returned = state.global_step, True
        if self._returned_at:
            state.epoch = state.global_step / self._steps_per_epoch
            trainer.control.should_epoch_stop |= not state.global_step % self._steps_per_epoch

    def after_evaluating_and_saving(self) -> None:
        control = self._trainer.control
        has_just_returned, self._has_just_returned = self._has_just_returned, False
        if has_just_returned and not (control.should_epoch_stop or control.should_training_stop):
            self._missed.find_place_alone()
            raise _ElsewhereError

    def agree_on_the_best(self, is_best: bool) -> bool:
        """Collective. One that has returned lacks earlier evaluations, so the eldest decides."""
        if not self._is_on:
            return is_best
        state, control = self._trainer.state, self._trainer.control
        own = [is_best, state.best_metric, state.best_global_step, control.should_training_stop]
        plain = [each.item() if hasattr(each, "item") else each for each in own]
        _, eldest = min(gather_json([self._returned_at, plain]).values(), key=lambda e: e[0])
        is_best, state.best_metric, state.best_global_step, control.should_training_stop = eldest
        return is_best
