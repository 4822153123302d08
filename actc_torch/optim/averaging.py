"""The `averaged()` block: putting the agents' mean in a model and its optimizer for a while."""

import contextlib
from collections.abc import Collection, Iterator

from torch import Tensor, nn

from ..cluster.quantized_mean import check_precision
from ..inner.weight_copies import is_in_training_mode, set_mode
from .consistency import ConsistencyCheck
from .first_agent import FirstAgentsValues
from .fixed_entries import agreed, put_back
from .parameter_tracker import ParameterTracker, being_averaged


class Averaging:
    """Swaps the mean in and out for one optimizer, with its node and its copies of the weights."""

    def __init__(self, tracker: ParameterTracker) -> None:
        self._tracker, self._check = tracker, ConsistencyCheck(tracker)
        self._owned: list[tuple[Tensor, Tensor]] = []  # (parameter, it or its copy)
        self._mode: bool | None = None  # train or eval, for the agent's own values
        self._firsts = FirstAgentsValues(tracker.communicator, ())

    @contextlib.contextmanager
    def block(
        self,
        model: nn.Module | None,
        keep: bool = False,
        skipped: Collection[int] = (),
        precision: float | None = None,
    ) -> Iterator[None]:
        """Collective: see `ACTCOptimizer.averaged`. `skipped` has the `id` of others' tensors."""
        check_precision(precision)
        tracker, placement = self._tracker, self._tracker.placement
        agent = tracker.communicator
        if agent.world_size == 1 or agent.is_averaging:
            yield
            return
        tracker.before_collective_call()
        agent.check_not_averaging("averaged()")
        placement.reshard()
        tracker.notice_loading()
        if tracker.options.feedback_form == "residual" and not tracker.is_averaged:
            tracker.prepare(only_if_loaded=True)  # the mean needs the residual that was loaded
        fixed = tracker.fixed_entries()
        plan = self._check.plan(model, skipped, bool(fixed))
        fixed = agreed(agent, fixed) if plan.has_fixed_entries else {}
        firsts = FirstAgentsValues(agent, plan.firsts)
        self._owned = [*((p, p) for p in plan.own), *plan.copies]
        extra = [*(tensor for p, tensor in self._owned if placement.owns(p)), *plan.others]
        self._mode = mode = is_in_training_mode(tracker.optimizer)
        try:
            mean = agent.averaged(extra, keep, precision=precision)
            with tracker.swapping(), mean, marked_as_averaged([*plan.own, *plan.others]):
                put_back(agent.tensors, fixed)
                self._firsts, before = firsts, self._firsts
                firsts.swap()
                self._broadcast_in_node()
                try:
                    yield
                finally:
                    mode, self._firsts = self._rewind(keep), before
                    if not keep:
                        firsts.swap()
        finally:
            self._broadcast_in_node()
            set_mode(tracker.optimizer, mode)

    def _rewind(self, keep: bool = False) -> bool | None:
        """Undo an `eval()` or `train()` that was called on the mean, before the agent's own values
        return. The result is that mode, so that it can be set again on those."""
        self._tracker.placement.reshard()
        mode = is_in_training_mode(self._tracker.optimizer)
        if not keep:
            set_mode(self._tracker.optimizer, self._mode)
        return mode

    def _broadcast_in_node(self) -> None:
        if self._owned:
            owners, tensors = zip(*self._owned, strict=True)
            self._tracker.placement.broadcast_from_owners(tensors, owners)

    @contextlib.contextmanager
    def own_values(self) -> Iterator[None]:
        """Step out of `block` or of the shared model for a while. Nothing crosses the link."""
        tracker, agent = self._tracker, self._tracker.communicator
        if not (agent.is_averaging or agent.shows_shared_model):
            yield
            return
        if not agent.is_averaging:
            self._owned = [(p, p) for p in tracker.selection.trained()]
            self._mode = is_in_training_mode(tracker.optimizer)
        mode = self._rewind()
        self._firsts.swap()
        try:
            with agent.own_values():
                self._broadcast_in_node()
                yield
        finally:
            self._firsts.swap()
            self._broadcast_in_node()
            set_mode(tracker.optimizer, mode)


@contextlib.contextmanager
def marked_as_averaged(tensors: list[Tensor]) -> Iterator[None]:
    """Inside, no optimizer takes the new values of these tensors for weights that were loaded."""
    being_averaged.append(own := set(map(id, tensors)))
    try:
        yield
    finally:
        being_averaged.remove(own)
