"""Restoring the checkpoint that the agents have chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

from torch import nn

from ..._utils.archive import in_memory
from ...errors import CheckpointError
from ..optimizer import ACTCOptimizer
from .arguments import Optimizers, listed
from .choosing import Survey
from .contents import Contents
from .folder import Folder


@dataclass(frozen=True)
class Checkpoint:
    """What `load_checkpoint` restored."""

    step: int
    extra: Any
    #: Whether every agent found its own file. Otherwise they go on through a resync.
    whole: bool


def load_checkpoint(
    folder: str | PathLike[str], model: nn.Module, optimizer: Optimizers, scheduler: Any = None
) -> Checkpoint | None:
    """Collective: restore the job's newest checkpoint, or return None if there is none.

    An agent that has rejoined a running network keeps the network's parameters and step count,
    and takes only the rest from the checkpoint.
    """
    return load_checked(folder, model, optimizer, scheduler, lambda contents: None)


def load_checked(
    folder: str | PathLike[str],
    model: nn.Module,
    optimizer: Optimizers,
    scheduler: Any,
    check: Callable[[Contents], None],
) -> Checkpoint | None:
    """`load_checkpoint`, where `check` sees the chosen checkpoint before anything is changed."""
    model, optimizers, schedulers = listed(model, optimizer, scheduler)
    first, placement = optimizers[0], optimizers[0]._tracker.placement
    for each in optimizers:
        each._tracker.release()
    place, found = Folder(folder, placement.label), None
    survey = Survey(place, first)
    if placement.label and survey.is_empty:  # saved by fewer processes in a node, or by one group
        survey = Survey(Folder(folder), first)
    if chosen := survey.choose():
        contents, whole = chosen
        check(contents)
        _restore(contents, whole, model, optimizers, schedulers)
        place.note_use(optimizers)
        found = Checkpoint(contents.step, contents.extra, whole)
    elif not (all(placement.gather(survey.is_empty)) or first.communicator.is_late):
        raise CheckpointError(
            f"No checkpoint in {folder} can be read. Restore one, or move the folder away to start "
            "from the beginning."
        )
    first.communicator.drop_branches(survey.checkpoints)
    return found


def _restore(
    contents: Contents,
    whole: bool,
    model: nn.Module,
    optimizers: list[ACTCOptimizer],
    schedulers: list[Any],
) -> None:
    contents.fit_to(optimizers)
    contents.ancestry = contents.ancestry  # an older file's state knows only its own agent's step
    if schedulers and len(contents.schedulers) != len(schedulers):
        count = f"{len(contents.schedulers)} schedulers" if contents.schedulers else "no scheduler"
        raise CheckpointError(f"The checkpoint has {count}. Pass the same to save_checkpoint too.")
    late = [each.communicator for each in optimizers if each.communicator.is_late]
    live = {id(tensor) for communicator in late for tensor in communicator.tensors}
    current = model.state_dict(keep_vars=True)
    contents.model.update({name: value for name, value in current.items() if id(value) in live})
    contents.model = current if contents.is_lent else contents.model
    try:
        model.load_state_dict(in_memory(contents.model, current))
        for state in contents.optimizers if not whole else ():
            state["actc"].update(agent=optimizers[0].rank, fingerprint="")
        contents.load_optimizers(optimizers)
    except CheckpointError:
        raise
    except (RuntimeError, ValueError) as error:
        raise CheckpointError(
            f"The checkpoint does not fit this model and optimizer; build them as they were when "
            f"it was saved. {error}"
        ) from error
    for scheduler, state in zip(schedulers, contents.schedulers, strict=False):
        scheduler.load_state_dict(state)
    if contents.agent == optimizers[0].rank:  # two agents must not draw the same numbers
        contents.restore_generators()
