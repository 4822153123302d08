"""Putting the agents' mean in a model for a while, and in an optimizer's copy of its weights."""

import contextlib
from collections.abc import Collection, Iterator

from torch import Tensor, nn

from ..cluster.quantized_mean import check_precision
from .consistency import Survey
from .inner.weight_copies import is_in_training_mode, set_mode
from .parameter_tracker import ParameterTracker, being_averaged


class Averaging:
    def __init__(self, tracker: ParameterTracker) -> None:
        self._tracker, self._survey = tracker, Survey(tracker)
        self._dealt: list[tuple[Tensor, Tensor]] = []  # each behind the parameter that it goes with
        self._mode: bool | None = None  # the one that the agent's own values are for

    @contextlib.contextmanager
    def block(
        self,
        model: nn.Module | None,
        keep: bool = False,
        skipped: Collection[int] = (),
        precision: float | None = None,
    ) -> Iterator[None]:
        """Collective."""
        check_precision(precision)
        tracker, placement = self._tracker, self._tracker.placement
        agent = tracker.communicator
        if agent.world_size == 1 or agent.is_averaging:
            yield
            return
        placement.reshard()
        tracker.notice_loading()
        if tracker.options.feedback_form == "residual" and not tracker.is_averaged:
            tracker.prepare(only_if_loaded=True)  # the mean needs the residual that was loaded
        plan = self._survey.plan(model, skipped)
        self._dealt = [*((p, p) for p in plan.own), *plan.copies]
        extra = [*(tensor for p, tensor in self._dealt if placement.owns(p)), *plan.others]
        self._mode = mode = is_in_training_mode(tracker.optimizer)
        try:
            mean = agent.averaged(extra, keep, precision=precision)
            with mean, _announced([*plan.own, *plan.others]):
                self._spread()
                try:
                    yield
                finally:
                    mode = self._rewind(keep)
        finally:
            self._spread()
            set_mode(tracker.optimizer, mode)

    def _rewind(self, keep: bool = False) -> bool | None:
        """Before the own values return. An `eval()` or `train()` that was called on the mean is
        undone, and its mode returned so that it can be called again on those."""
        self._tracker.placement.reshard()
        mode = is_in_training_mode(self._tracker.optimizer)
        if not keep:
            set_mode(self._tracker.optimizer, self._mode)
        return mode

    def _spread(self) -> None:
        if self._dealt:
            owners, tensors = zip(*self._dealt, strict=True)
            self._tracker.placement.spread(tensors, owners)

    @contextlib.contextmanager
    def own_values(self) -> Iterator[None]:
        """Inside `block`, step out of it for a while. Nothing crosses the link."""
        tracker, agent = self._tracker, self._tracker.communicator
        if not agent.is_averaging:
            yield
            return
        mode = self._rewind()
        try:
            with agent.own_values():
                self._spread()
                yield
        finally:
            self._spread()
            set_mode(tracker.optimizer, mode)


@contextlib.contextmanager
def _announced(tensors: list[Tensor]) -> Iterator[None]:
    being_averaged.append(own := set(map(id, tensors)))
    try:
        yield
    finally:
        being_averaged.remove(own)
