"""Writing a checkpoint on every agent, and deleting old ones only once it is whole."""

from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from ...errors import CheckpointError
from .arguments import Optimizers, listed
from .contents import Contents
from .folder import Folder


def save_checkpoint(
    folder: str | PathLike[str],
    model: nn.Module,
    optimizer: Optimizers,
    scheduler: Any = None,
    *,
    extra: Any = None,
    keep: int = 3,
) -> Path | None:
    """Collective: write `folder/step-N/agent-K.ckpt`, and return its path.

    It holds the model, the optimizer, the scheduler, the random generators and `extra`, which is
    the place for your data position or a GradScaler's state. Several optimizers or schedulers go
    in a list. Once every agent has written its file, all but the newest `keep` checkpoints are
    deleted. An agent that has only just rejoined saves nothing and returns None.
    """
    model, optimizers, schedulers = listed(model, optimizer, scheduler)
    if keep < 1:
        raise ValueError(f"keep must be at least 1, not {keep}.")
    first, placement = optimizers[0], optimizers[0]._tracker.placement
    for each in optimizers:
        each._tracker.before_collective_call()
    place = Folder(folder, placement.label)
    place.check_not_shared(optimizers)
    steps = first.gather(max(each.steps for each in optimizers))  # they differ after join()
    if first.communicator.is_late:
        return None
    step, problem = max(steps.values()), None
    path = place.file(step, first.rank)
    try:
        contents = Contents.capture(step, model.state_dict(), optimizers, schedulers, extra)
        contents.members = list(steps)
        contents.write(path)
    except (OSError, TypeError) as error:
        problem = f"agent {first.rank}: {error}"
    outcomes = first.gather([problem, str(path.resolve())])
    problems = {agent: problem for agent, (problem, _) in outcomes.items()}
    in_node = placement.gather(list(problems.values()))
    if failed := [problem for each in in_node for problem in each if problem]:
        raise CheckpointError(f"The checkpoint was not saved; older ones are kept. {failed[0]}")
    place.note_use(optimizers)
    first.communicator.note_checkpoints({agent: file for agent, (_, file) in outcomes.items()})
    if problems.keys() == steps.keys():
        place.prune(step, keep)
    return path
