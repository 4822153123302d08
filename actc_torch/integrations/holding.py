"""Putting the common model in place for a framework's evaluation, checkpoint and end."""

import functools
from collections.abc import Iterable, Sequence

from torch import nn

from ..optim.common_model import common_model, deliver_last_steps
from ..optim.held_model import HeldModel
from ..optim.optimizer import ACTCOptimizer
from .moving_averages import average_copies


class Holder:
    """From `hold` until `release`, all agents show one model, and their callbacks hold one too."""

    def __init__(self) -> None:
        self._held, self._is_holding, self._delivered_at = HeldModel(), False, -1

    def hold(
        self, agents: Sequence[ACTCOptimizer], model: nn.Module, callbacks: Iterable, is_last: bool
    ) -> None:
        """Collective, the first time. After the run's last step, the model has all steps."""
        if not agents or agents[0].world_size == 1:
            return
        if is_last and not any(map(_shows_other_weights, agents)):
            self._deliver(agents)
        if not self._is_holding:
            average_copies(agents, model, callbacks)
        self._held.hold(agents, functools.partial(common_model, model=model))
        self._is_holding = True

    def release(self) -> None:
        self._held.release()
        self._is_holding = False

    def _deliver(self, agents: Sequence[ACTCOptimizer]) -> None:
        if self._delivered_at != (steps := sum(each.steps for each in agents)):
            deliver_last_steps(agents)
            self._delivered_at = steps

    def finish(
        self, agents: Sequence[ACTCOptimizer], model: nn.Module, callbacks: Iterable
    ) -> None:
        """Collective, before the common model is kept for good."""
        self.release()
        if agents and agents[0].world_size > 1:
            self._deliver(agents)
            average_copies(agents, model, callbacks)
        self._delivered_at = -1


def _shows_other_weights(agent: ACTCOptimizer) -> bool:
    is_inside = agent.communicator.is_averaging or agent.communicator.shows_shared_model
    return is_inside or agent._tracker.holds_other_weights()
