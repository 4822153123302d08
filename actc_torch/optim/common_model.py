"""The one model that the trainer and the frameworks evaluate, save and export.

It is the shared model where the agents keep one, which costs no message. Otherwise it is their
mean.
"""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from ..cluster.copying import listing
from ..inner.weight_copies import has_modes
from ..parameters import naming
from ..parameters.kinds import has_plain_values
from ..parameters.trainable import parameters_of
from .first_agent import FirstAgentsValues, following_the_first, is_discrete
from .optimizer import ACTCOptimizer, averaged_among
from .shared_model import showing

# Buffers that differ are averaged if they take so few bytes, or this share of the parameters'.
_FEW_BYTES, _SMALL_SHARE = 2**16, 0.003


def has_shared_model(optimizer: ACTCOptimizer) -> bool:
    """Whether it stands for the agents' training. It is the same in all processes of the job."""
    tracker = optimizer._tracker
    # Such an optimizer's result is partly in its state, of which the agents share nothing.
    has_copies = tracker.options.move_copies or has_modes(tracker.optimizer)
    lacks_it = optimizer.world_size == 1 or not optimizer.options.cycle or has_copies
    return not tracker.placement.largest(lacks_it)[0]


@contextlib.contextmanager
def shared_models(optimizers: Sequence[ACTCOptimizer], latest: bool = False) -> Iterator[None]:
    """Inside, each optimizer that `has_shared_model` shows it. One process may call it alone.

    With `latest` it has the last steps, if no agent steps on. Otherwise nothing crosses the link.
    """
    with contextlib.ExitStack() as stack:
        for optimizer in optimizers:
            if not optimizer.communicator.is_averaging and has_shared_model(optimizer):
                stack.enter_context(_showing_unless_swapped(optimizer, latest))
        yield


@contextlib.contextmanager
def common_model(
    optimizers: Sequence[ACTCOptimizer],
    model: nn.Module,
    *,
    keep: bool = False,
    precision: float | None = None,
) -> Iterator[None]:
    """Collective: inside, every agent's `model` is the same. With `keep` it stays so."""
    if any(each.communicator.shows_shared_model for each in optimizers):
        yield
        return
    shared = [each for each in optimizers if not each.communicator.is_averaging]
    shared = list(filter(has_shared_model, shared))
    rest = [each for each in optimizers if each not in shared]
    with contextlib.ExitStack() as stack:
        stack.enter_context(averaged_among(rest, optimizers, model, keep, precision))
        if shared and not rest:
            stack.enter_context(_averaged_buffers(shared[0], model, keep))
        for optimizer in shared:
            if keep:
                optimizer._tracker.keep_shared_model()
            else:
                stack.enter_context(_showing_unless_swapped(optimizer))
        yield


def _showing_unless_swapped(
    optimizer: ACTCOptimizer, latest: bool = False
) -> contextlib.AbstractContextManager[None]:
    """If the loop has put in other weights, such as a moving average, those are what it wants."""
    tracker = optimizer._tracker
    is_swapped = tracker.placement.largest(tracker.holds_other_weights())[0]
    return contextlib.nullcontext() if is_swapped else showing(tracker, latest)


def deliver_last_steps(optimizers: Sequence[ACTCOptimizer]) -> None:
    """Collective, at the end of training: take one more cycle without steps."""
    for optimizer in optimizers:
        lacks_steps = optimizer.communicator.undelivered_steps > 0
        if has_shared_model(optimizer) and optimizer._tracker.placement.largest(lacks_steps)[0]:
            optimizer.join()


@contextlib.contextmanager
def _averaged_buffers(optimizer: ACTCOptimizer, model: nn.Module, keep: bool) -> Iterator[None]:
    """Statistics such as BatchNorm's, which follow each agent's own data."""
    buffers, agent = _saved_float_buffers(model), optimizer.communicator
    differing, discrete = {}, set[str]()
    if buffers:
        own_report = listing(buffers), [name for name, each in buffers.items() if is_discrete(each)]
        (first, *others), lists = zip(*optimizer.gather(own_report).values(), strict=True)
        discrete = set(lists[0]).intersection(*lists)
        for name, (kind, checksum) in sorted(first.items()):
            entries = [each.get(name, [None]) for each in others]
            if all(e[0] == kind for e in entries) and any(e[1] != checksum for e in entries):
                differing[name] = buffers[name]
    limit = max(_FEW_BYTES, _SMALL_SHARE * sum(p.nbytes for p in parameters_of(optimizer)))
    differing = differing if sum(each.nbytes for each in differing.values()) <= limit else {}
    own, following = (
        [each.clone() for each in differing.values()],
        following_the_first(model, agent),
    )
    firsts = {n: t for n, t in differing.items() if n in discrete or id(t) in following}
    FirstAgentsValues(agent, [*firsts.values()]).swap()
    if means := [tensor for name, tensor in differing.items() if name not in firsts]:
        agent.average(means)
    try:
        yield
    finally:
        with torch.no_grad():
            for buffer, values in zip(differing.values(), own, strict=True) if not keep else ():
                buffer.copy_(values)


def _saved_float_buffers(model: nn.Module) -> dict[str, Tensor]:
    floats = {id(b) for b in model.buffers() if b.is_floating_point() and has_plain_values(b)}
    saved = floats and floats.intersection(map(id, model.state_dict(keep_vars=True).values()))
    return dict(entry for key, entry in naming.shared_names_in(model).items() if key in saved)
