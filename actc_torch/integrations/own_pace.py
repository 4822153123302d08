"""A framework's run at the own pace: its step count, its intervals and its end follow the clock."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from ..optim.agent.own_pace.communicator import OwnPaceCommunicator
from ..optim.optimizer import ACTCOptimizer
from .survivors import survivor_group
from .writers import Writers

_ORIGIN = "the clock at the framework's step 0"


def refusal(feature: str, cause: str, fix: str) -> ValueError:
    return ValueError(
        f'{feature} cannot work at pace="own": {cause}. {fix}, or take the common pace.'
    )


def check_scheduler(scheduler: Any) -> None:
    if isinstance(scheduler, ReduceLROnPlateau) or type(scheduler).__name__ == "GreedyLR":
        raise refusal(
            type(scheduler).__name__,
            "each agent has metrics of its own, so their learning rates would part",
            "Use a scheduler that goes by the step",
        )


class Run:
    """One agent's place in a run. To build it is collective, and takes up what was loaded."""

    def __init__(self, agent: ACTCOptimizer, step: int, folders: Iterable[Path]) -> None:
        """`step` is the framework's count. Checkpoints will go to the `folders`."""
        communicator, group = agent.communicator, survivor_group()
        assert isinstance(communicator, OwnPaceCommunicator) and group
        self.agent, self._communicator, self._calls = agent, communicator, group.calls
        # The counts differ if a trainer trains a second time, with its old optimizer or a new one.
        is_late = communicator.is_late
        self._origin = (communicator.read_record(_ORIGIN) or 0) if is_late else agent.steps - step
        communicator.write_record(_ORIGIN, self._origin)
        agent._tracker.release()
        agent._tracker.prepare()
        self._calls.writers = self._writers = Writers(agent, folders)
        #: The framework's step count, and what it was before the last batch.
        self.step = self.previous = agent.steps - self._origin
        self.is_over = False
        self.last_step, self._steps_taken = math.inf, agent._tracker.steps_taken

    @property
    def is_ending(self) -> bool:
        """Whether `actc stop` has asked for the end."""
        return self._communicator.reporter.is_ending

    def end_at(self, step: float) -> None:
        self.last_step, self._communicator.last_step = step, step + self._origin
        self._communicator.reporter.last_step = int(step + self._origin) if step < math.inf else 0
        if self.step >= step:
            self.join()

    def after_batch(self) -> bool:
        """Read the clock, and join the others if the run is over. False if there was no step."""
        before, self._steps_taken = self._steps_taken, self.agent._tracker.steps_taken
        self.previous = self.step
        if self._steps_taken == before:
            return False
        self.step = self.agent.steps - self._origin
        if self.step >= self.last_step or self.agent.should_stop:
            self.join()
        return True

    def has_passed(self, steps: int) -> bool:
        """Whether the last batch took the count past a multiple of `steps`."""
        return self.step // steps > self.previous // steps

    def join(self) -> None:
        """Collective, the first time. Then all have the same count, and every step is delivered."""
        if not self.is_over:
            self.is_over = True
            self.agent._tracker.release()
            self.agent.join()
            self.step = self.agent.steps - self._origin

    def finish(self) -> None:
        """Collective. From now on, the framework's calls span all agents again."""
        self.join()
        self.agent.gather(None, "the end of training")  # the last checkpoint has its writer
        self._leave_own_pace()

    def _leave_own_pace(self) -> None:
        self._calls.is_at_own_pace = False
        self._writers.close()

    def close(self) -> None:
        self._leave_own_pace()
        self._communicator.last_step = math.inf


class Interval(int):
    """A framework's "every so many steps", for a count that may repeat or jump.

    The frameworks ask whether `step % interval` is 0. It is, once for each multiple that is passed.
    """

    _run: Run

    def __new__(cls, steps: int, run: Run) -> "Interval":
        self = super().__new__(cls, steps)
        self._run = run
        return self

    def __rmod__(self, step: int) -> int:
        return 0 if self._run.has_passed(int(self)) else step % int(self) or int(self)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return int, (int(self),)  # a copy, as in a checkpoint, is a plain number
