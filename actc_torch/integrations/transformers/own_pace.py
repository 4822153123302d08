"""`Trainer`'s loop at the own pace, where its steps and epochs are the job's."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._utils.patching import replaced
from ..accelerate.own_pace import OwnPaceLoader
from ..own_pace import Interval, Run, refusal
from ..steps import Schedule

_INTERVALS = ("logging_steps", "eval_steps", "save_steps")


class OwnPaceLoop:
    """One call of `train()`. To build it is collective."""

    def __init__(self, trainer: Any, schedule: Schedule, folder: Path) -> None:
        self._trainer, self._schedule, state = trainer, schedule, trainer.state
        self.run = Run(trainer.agent, state.global_step, [folder])
        self._ending = contextlib.ExitStack()
        self._ending.callback(self.run.close)
        self.run.end_at(state.max_steps)
        self._steps_per_epoch, self._in_step = 1, contextlib.ExitStack()
        schedule.move(self.run.step - state.global_step)
        self._set_count()
        for name in _INTERVALS:
            if (steps := getattr(state, name) or 0) >= 1:
                setattr(state, name, Interval(steps, self.run))

    def close(self) -> None:
        self._in_step.close()
        self._ending.close()
        for name, value in vars(self._trainer.state).items():
            if isinstance(value, Interval):
                setattr(self._trainer.state, name, int(value))

    def _set_count(self) -> None:
        """`Trainer` divides its losses by differences of counts, which stay this agent's steps."""
        trainer, state = self._trainer, self._trainer.state
        missed, state.global_step = self.run.step - state.global_step, self.run.step
        trainer._globalstep_last_logged += missed
        trainer._initial_global_step += missed

    def run_epochs(self, run_epoch: Callable[..., None], **given: Any) -> None:
        """All of them, since `Trainer`'s own count of epochs cannot jump."""
        trainer, state = self._trainer, self._trainer.state
        self._steps_per_epoch = given["num_update_steps_per_epoch"]
        if not isinstance(loader := given["train_dataloader"], OwnPaceLoader):
            raise refusal(
                "A training loader that Accelerate has not prepared",
                "its data cannot be dealt out",
                "Return self.accelerator.prepare(loader) from get_train_dataloader",
            )
        accumulation = trainer.args.gradient_accumulation_steps
        given |= {
            "train_dataloader": loader.endless(),
            "num_update_steps_per_epoch": sys.maxsize,
            "steps_in_epoch": sys.maxsize * accumulation,
            "resume_from_checkpoint": None,
        }
        self._ending.callback(loader.close)
        while not self.run.is_over:
            state.epoch = self.run.step / self._steps_per_epoch
            run_epoch(**given | {"epoch": int(state.epoch)})
            if not self.run.is_over:
                begin = trainer.callback_handler.on_epoch_begin
                trainer.control = begin(trainer.args, state, trainer.control)
        trainer.control.should_training_stop = True

    def after_optimizer_step(self) -> None:
        self._in_step.enter_context(replaced(self._schedule.scheduler, "step", lambda: None))

    def before_callbacks(self) -> None:
        """After a step, and before `Trainer` decides whether to log, evaluate and save."""
        trainer, run = self._trainer, self.run
        self._in_step.close()
        run.after_batch()
        self._schedule.move(run.step - run.previous)
        self._set_count()
        trainer.state.epoch = run.step / self._steps_per_epoch
        trainer.control.should_log |= trainer.args.logging_first_step and not run.previous
        trainer.control.should_save |= run.is_over and run.is_ending
        trainer.control.should_epoch_stop |= run.has_passed(self._steps_per_epoch)

    def share_a_stop(self) -> None:
        """This agent trains on until all have heard of it."""
        control = self._trainer.control
        if control.should_training_stop and not self.run.is_over:
            self.run.agent.request_stop()
        control.should_training_stop = self.run.is_over
