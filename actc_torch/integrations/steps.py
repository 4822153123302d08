"""Watching a framework's training steps: for calls that block, and for steps that were missed."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from ..inner.checks import count_collective_calls
from ..optim.optimizer import ACTCOptimizer
from .survivors import survivor_group

_HABIT = 8  # steps in a row


class BlockingCalls:
    """Warns once if the user's own code makes a collective call in every training step."""

    def __init__(self) -> None:
        self._in_a_row = 0

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        before = count_collective_calls()
        yield
        if self._in_a_row < _HABIT:
            self._in_a_row = (self._in_a_row + 1) * (count_collective_calls() > before)
            if self._in_a_row == _HABIT:
                warnings.warn(
                    "The training step makes a collective call, such as a gather, so every step "
                    "waits for the link and for the slowest agent. If it is only for a metric, "
                    "log this rank's own value.",
                    RuntimeWarning,
                    stacklevel=3,
                )


class MissedSteps:
    """Notices that an agent has come back to a job that went on without it."""

    def __init__(self, agent: ACTCOptimizer) -> None:
        self._agent = agent
        # A restarted process has missed all the job's steps.
        self._seen = 0 if agent.communicator.is_late else agent.steps
        self._regroupings = -1 if agent.communicator.is_late else agent.communicator.regroupings

    def after_step(self) -> bool:
        """Whether the count has jumped. It goes back if this agent had trained further alone."""
        before, self._seen = self._seen, self._agent.steps
        regroupings, self._regroupings = self._regroupings, self._agent.communicator.regroupings
        has_regrouped = regroupings != self._regroupings
        return (
            regroupings < 0 or self._seen > before + 1 or (has_regrouped and self._seen <= before)
        )

    def find_place_alone(self) -> None:
        """Until its next step, this agent's collective calls are its own. A loader makes some."""
        if group := survivor_group():
            group.calls.alone_at = self._agent.steps


class Schedule:
    """Moves a scheduler by any number of steps. Make it before the scheduler loads a state."""

    def __init__(self, scheduler: Any) -> None:
        self.scheduler, self._start = scheduler, copy.deepcopy(scheduler.state_dict())
        self._rates = [copy.copy(group["lr"]) for group in scheduler.optimizer.param_groups]

    def move(self, steps: int) -> None:
        scheduler = self.scheduler
        if isinstance(scheduler, ReduceLROnPlateau):
            return
        if steps < 0 and "last_epoch" in self._start:  # it cannot step back, so it starts again
            steps += scheduler.last_epoch - self._start["last_epoch"]
            scheduler.load_state_dict(copy.deepcopy(self._start))
            for group, rate in zip(scheduler.optimizer.param_groups, self._rates, strict=False):
                group["lr"] = copy.copy(rate)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of steps without the optimizer's
            for _ in range(steps):
                scheduler.step()
