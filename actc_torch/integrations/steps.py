"""What the adapters do around a training step: flags for all agents, and steps that were missed."""

import contextlib
import copy
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch.optim.lr_scheduler import ChainedScheduler, ReduceLROnPlateau

from ..inner.checks import count_collective_calls
from ..optim.optimizer import ACTCOptimizer
from .collectives import gather_json
from .survivors import survivor_group

_PATIENCE, _POLL = 5.0, 0.01  # seconds
_HABIT = 8  # steps in a row


class Flags:
    """A raised flag travels with the rounds' messages, which name a step a few rounds on.

    Only after that step do the agents make a collective call, to tell each other their flags.
    """

    def __init__(self, agent: ACTCOptimizer, ending: tuple[str, ...] = ()) -> None:
        """`actc stop` raises the flags that are named in `ending`."""
        self.agent, self._raised, self._settled_at = agent, set[str](), -1
        self._ending = ending
        # A node's processes each have a lineage of their own, and none of them is ever replaced.
        self._of_node = agent._tracker.placement.gather(agent.communicator.lineage)[0]

    @property
    def _token(self) -> str:
        """A name that is the same in all processes, and new in each run."""
        is_node = self.agent._tracker.placement.size > 1
        return self._of_node if is_node else self.agent.communicator.lineage

    def raise_(self, name: str) -> None:
        """Safe in a signal handler."""
        self._raised.add(name)
        self.agent.request_stop()

    def is_raised(self, name: str) -> bool:
        """By this agent, and not yet seen by all."""
        return name in self._raised

    def poll(self) -> set[str]:
        """Call it after every step on every agent. It gives each flag once, and the same on all."""
        return self.settle() if self.is_due() else set()

    def is_due(self) -> bool:
        """True once after the step that a raised flag has named, on every agent."""
        if not self.agent.should_stop or self._settled_at == self.agent.steps:
            return False
        self._settled_at = self.agent.steps
        return True

    def settle(self) -> set[str]:
        """Collective: the flags that any agent has raised, without waiting for a common step."""
        raised, self._raised = self._raised, set()
        raised.update(self._ending * self.agent.communicator.reporter.is_ending)
        return set().union(*gather_json(sorted(raised)).values())

    def now_or_later(self, name: str, where: str = "") -> bool:
        """True if all processes ask this at the same step. Otherwise it raises the flag.

        A loop that stops every rank at one step can then stop at once. The processes meet at the
        store, since one that is not asking would never answer a collective call.
        """
        agent, tracker = self.agent, self.agent._tracker
        if agent.world_size == 1:
            return True
        key = f"actc/{self._token}/{name} {where}/{agent.steps}"
        processes = len(agent.members) * tracker.placement.size
        if self.is_raised(name) or not self._meet(key, processes):
            self.raise_(name)
            return False
        return True

    @staticmethod
    def _meet(key: str, processes: int) -> bool:
        with contextlib.suppress(RuntimeError):  # the store's host may have been lost
            store = dist.distributed_c10d._get_default_store()
            count, deadline = store.add(f"{key}/count", 1), time.monotonic() + _PATIENCE
            while count < processes and time.monotonic() < deadline:
                time.sleep(_POLL)
                count = store.add(f"{key}/count", 0)
            return store.compare_set(key, "", "all" if count == processes else "some") == b"all"
        return False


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
        """For now, this agent's collective calls are its own. A loader makes some at its start."""
        if group := survivor_group():
            group.calls.is_alone = True

    def note_place_found(self) -> None:
        if group := survivor_group():
            group.calls.is_alone = False


class Schedule:
    """Moves a scheduler by any number of steps. Make it before the scheduler loads a state."""

    def __init__(self, scheduler: Any) -> None:
        self.scheduler, self._start = scheduler, copy.deepcopy(scheduler.state_dict())
        self._rates = [copy.copy(group["lr"]) for group in scheduler.optimizer.param_groups]

    @property
    def count(self) -> int | None:
        """The scheduler's steps so far, if it counts them."""
        counter = self.scheduler
        while isinstance(counter, ChainedScheduler):
            counter = counter._schedulers[0]
        return getattr(counter, "last_epoch", None)

    def move(self, steps: int, step: Callable[[], None] | None = None) -> None:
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
                (step or scheduler.step)()


def report_loss(agents: Sequence[ACTCOptimizer], loss: Any) -> None:
    """For `actc status`. A framework's loss may be anything."""
    if agents and isinstance(loss, torch.Tensor) and loss.numel() == 1:
        agents[0].report(loss=loss)
