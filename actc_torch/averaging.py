"""Putting the agents' mean in a model for a while, and in an optimizer's copy of its weights."""

import contextlib
from collections.abc import Collection, Iterator

from torch import Tensor, nn

from .binding import Binding, being_averaged
from .inner.copies import is_in_training_mode, set_mode
from .network.near_sums import check_precision
from .survey import Survey


class Averaging:
    def __init__(self, binding: Binding) -> None:
        self._binding, self._survey = binding, Survey(binding)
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
        binding, placement = self._binding, self._binding.placement
        agent = binding.communicator
        if agent.world_size == 1 or agent.is_averaging:
            yield
            return
        placement.reshard()
        binding.notice_loading()
        if binding.options.feedback_form == "residual" and not binding.is_averaged:
            binding.prepare(only_if_loaded=True)  # the mean needs the residual that was loaded
        plan = self._survey.plan(model, skipped)
        self._dealt = [*((p, p) for p in plan.own), *plan.copies]
        extra = [*(tensor for p, tensor in self._dealt if placement.owns(p)), *plan.others]
        self._mode = mode = is_in_training_mode(binding.optimizer)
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
            set_mode(binding.optimizer, mode)

    def _rewind(self, keep: bool = False) -> bool | None:
        """Before the own values return. An `eval()` or `train()` that was called on the mean is
        undone, and its mode returned so that it can be called again on those."""
        self._binding.placement.reshard()
        mode = is_in_training_mode(self._binding.optimizer)
        if not keep:
            set_mode(self._binding.optimizer, self._mode)
        return mode

    def _spread(self) -> None:
        if self._dealt:
            owners, tensors = zip(*self._dealt, strict=True)
            self._binding.placement.spread(tensors, owners)

    @contextlib.contextmanager
    def own_values(self) -> Iterator[None]:
        """Inside `block`, step out of it for a while. Nothing crosses the link."""
        binding, agent = self._binding, self._binding.communicator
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
            set_mode(binding.optimizer, mode)


@contextlib.contextmanager
def _announced(tensors: list[Tensor]) -> Iterator[None]:
    being_averaged.append(own := set(map(id, tensors)))
    try:
        yield
    finally:
        being_averaged.remove(own)
