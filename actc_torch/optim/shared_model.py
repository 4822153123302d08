"""The `shared_model()` block: putting the shared model in a model for a while."""

import contextlib
from collections.abc import Iterator

import torch
from torch import nn

from ..inner.weight_copies import is_in_training_mode, set_mode
from .averaging import marked_as_averaged
from .fixed_entries import put_back
from .parameter_tracker import ParameterTracker, trackers_of


@contextlib.contextmanager
def showing_shared_model(
    tracker: ParameterTracker, model: nn.Module | None, latest: bool
) -> Iterator[None]:
    """For this optimizer, and for every other wrapped optimizer of the model."""
    with contextlib.ExitStack() as stack:
        for each in _with_the_others(tracker, model):
            stack.enter_context(showing(each, latest))
        yield


@contextlib.contextmanager
def editing_shared_model(
    tracker: ParameterTracker, model: nn.Module | None, latest: bool
) -> Iterator[None]:
    """Collective: all agents hold one model inside, and go on from what they make of it."""
    trackers = [each for each in _with_the_others(tracker, model) if each.placement.agent_count > 1]
    for each in trackers:
        each.take_common_weights(latest)
    yield
    for each in trackers:
        each.resync()


def _with_the_others(tracker: ParameterTracker, model: nn.Module | None) -> list[ParameterTracker]:
    others = trackers_of(model) if model is not None else []
    return others if tracker in others else [tracker, *others]


@contextlib.contextmanager
def showing(tracker: ParameterTracker, latest: bool = False) -> Iterator[None]:
    """For this optimizer alone. With `latest` it has the last steps, if no agent steps on."""
    if latest:
        tracker.prepare_if_all_do()
    with tracker.swapping(), _showing(tracker, latest):
        yield


@contextlib.contextmanager
def _showing(tracker: ParameterTracker, latest: bool) -> Iterator[None]:
    agent, placement, optimizer = tracker.communicator, tracker.placement, tracker.optimizer
    if agent.world_size == 1 or agent.shows_shared_model:
        yield
        return
    placement.reshard()
    tracker.notice_loading()
    trained = tracker.selection.trained()
    copies = [copy for _, copy in tracker.copies.of(trained) if copy is not None]
    # A schedule-free optimizer's shared model is of the weights that it trains with.
    mode = first_mode = is_in_training_mode(optimizer)
    set_mode(optimizer, None if mode is None else True)
    agent.mend()
    if latest and not agent.has_left:
        tracker.last_steps.fetch()
    fixed = tracker.fixed_entries() if agent.options.cycle else {}
    own_copies = [copy.clone() for copy in copies]
    try:
        with contextlib.ExitStack() as stack:
            with tracker.copies.following(trained):
                stack.enter_context(agent.shared_model())
                if latest:
                    tracker.last_steps.show()
                    stack.enter_context(tracker.derived.showing(tracker.last_steps.derived))
                put_back(agent.tensors, fixed)
                placement.broadcast_from_owners(trained)
            stack.enter_context(marked_as_averaged(trained))
            set_mode(optimizer, first_mode)
            try:
                yield
            finally:
                placement.reshard()
                mode = is_in_training_mode(optimizer)
                set_mode(optimizer, None if mode is None else True)
    finally:
        with torch.no_grad():
            for copy, values in zip(copies, own_copies, strict=True):
                copy.copy_(values)
        placement.broadcast_from_owners(trained)
        set_mode(optimizer, mode)
