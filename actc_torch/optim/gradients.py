"""Following what a loop does to its gradients between `backward()` and `step()`."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from ..inner.clipping import MeanGradientNorm
from ..inner.step import never_compiled
from . import clipping
from .skipped_steps import SkipDetector


class GradientWatcher:
    """Gives clipping the norm of the agents' mean, and takes a step for each that is skipped."""

    def __init__(self, tracker: Any, has_others: Callable[[], bool]) -> None:
        """For a `ParameterTracker`. `has_others` says whether the process has further ones."""
        options, placement = tracker.options, tracker.placement
        self._tracker, self._has_others = weakref.proxy(tracker), has_others
        self.built_at, is_alone = tracker.built_at, placement.agent_count == 1
        is_joint = options.clip_jointly and not (is_alone or placement.is_sharded)
        self.norm = MeanGradientNorm() if is_joint else None
        is_counting = options.count_skipped_steps and not is_alone
        self._skips = SkipDetector(tracker.optimizer) if is_counting else None
        #: Whether a step is under way. Its closure, or its first half, may discard gradients.
        self.is_stepping = False

    def start(self) -> None:
        if self._skips or self.norm:
            clipping.listen(self)

    def close(self) -> None:
        clipping.stop_listening(self)

    @property
    def _holds_own_weights(self) -> bool:
        agent = self._tracker.communicator
        return not (agent.is_averaging or agent.shows_shared_model or agent.has_left)

    def before_clipping(
        self, parameters: Sequence[Tensor], most: float, norm: Tensor | None
    ) -> Tensor | None:
        if not (self._holds_own_weights and self._tracker.selection.exchanges_any(parameters)):
            return None
        if self._skips and not self.is_stepping:
            self._skip_if(lambda skips, _: skips.has_lost_clipped_gradient)
            self._skips.note_clipping()
        if self.norm is None or norm is None:
            return None
        return self.norm.estimate(parameters, most, norm)

    @contextlib.contextmanager
    def discarding(self) -> Iterator[None]:
        """Around `zero_grad()`."""
        self._skip_if(SkipDetector.is_discarding_a_step)
        yield
        self.note_used(by_a_step=False)

    def note_gather(self) -> None:
        """A loop may gather in order to decide whether all agents skip the step.

        So a gradient that is still there has not been skipped yet, even if it is not finite.
        """
        if self._skips:
            self._skip_if(lambda skips, _: skips.has_lost_clipped_gradient)
            self._skips.has_gathered = True

    def make_up_for_a_skipped_step(self) -> None:
        """Before a collective call, which the other agents make after that step."""
        self._skip_if(SkipDetector.has_abandoned_a_step)

    @never_compiled
    def _skip_if(self, is_skipped: Callable[[SkipDetector, bool], bool]) -> None:
        can_step = self._skips and self._holds_own_weights and not self.is_stepping
        if can_step and self._skips and is_skipped(self._skips, self._has_others()):
            self._tracker.before_step()
            self._tracker.after_step()

    @never_compiled
    def note_used(self, by_a_step: bool) -> None:
        if self._skips:
            self._skips.note_used(by_a_step)
        if self.norm:
            self.norm.begin_step()
