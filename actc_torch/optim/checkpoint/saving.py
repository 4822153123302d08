"""Writing a checkpoint on every agent that can, and deleting only what the job holds."""

import contextlib
import logging
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from ..._utils.ancestry import Ancestry
from ...errors import CheckpointError
from ..optimizer import ACTCOptimizer
from .arguments import Optimizers, listed
from .contents import Contents
from .folder import File, Folder

logger = logging.getLogger(__name__)


class NotSavedError(CheckpointError):
    """No agent could write its file. Training can go on."""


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
    in a list. Then all but the newest `keep` whole checkpoints are deleted. Those with training
    that this job lacks are moved to `folder/set-aside` instead.

    It returns None on an agent that has only just rejoined or is catching up, and on one that
    cannot write. If no agent can write, it raises CheckpointError on all.

    At the own pace it waits for nobody. Each agent saves at its own step, and keeps its own files.
    """
    model, optimizers, schedulers = listed(model, optimizer, scheduler)
    if keep < 1:
        raise ValueError(f"keep must be at least 1, not {keep}.")
    first, placement = optimizers[0], optimizers[0]._tracker.placement
    for each in optimizers:
        each._tracker.before_collective_call()
    agent, is_alone = first.communicator, first.options.pace == "own" and first.world_size > 1
    place = Folder(folder, placement.label, first.rank if is_alone else None)
    place.check_not_shared(optimizers)

    def gather(value: Any) -> dict[int, Any]:
        return {first.rank: value} if is_alone else first.gather(value)

    steps = gather(max(each.steps for each in optimizers))  # they differ after join()
    if agent.is_late or agent.lacks_the_model:
        return None
    step = max(steps.values())
    path, others = place.file(step, first.rank), _of_other_branches(place, first, step)
    agent.drop_branches(each.ancestry for each in others if each.ancestry)
    job, outcome = agent.ancestry_at(step), dict[str, str]()
    try:
        contents = Contents.capture(step, model.state_dict(), optimizers, schedulers, extra)
        contents.members, contents.ancestry = list(steps), job
        contents.note_places(optimizers)
        for file in place.files():
            if file.path == path and not file.is_in(job) and (aside := place.set_aside(file)):
                _tell_of(file, aside, job)
        contents.write(path)
        outcome["path"] = str(path.resolve())
    except (OSError, TypeError) as error:
        outcome["disk" if isinstance(error, OSError) else "bug"] = f"agent {first.rank}: {error}"
    outcomes = gather(outcome)
    saved = {k: each["path"] for k, each in outcomes.items() if "path" in each}
    if "path" not in outcome:
        place.remove_if_empty(step)
    if agent.is_late:  # it was cut off meanwhile, and knows nothing of the others' files
        return path if saved else None
    if is_alone and "disk" in outcome:
        logger.warning(
            "The checkpoint of step %d was not saved on this host: %s. Older ones are kept, and so "
            "are the other hosts'. Free that disk.", step, outcome["disk"],
        )  # fmt: skip
        return None
    _judge(step, placement.gather(list(outcomes.values())))
    place.note_use(optimizers)
    agent.note_checkpoints(saved)
    if "path" not in outcome:
        return None
    place.note_unsaved(step, saved, steps.keys() - saved.keys())
    _set_aside(place, _of_other_branches(place, first, step), job)
    place.prune(job, keep)
    if is_alone:
        place.prune_other_ranks(job, keep, agent.resumed_from)
    return path


def _of_other_branches(place: Folder, optimizer: ACTCOptimizer, step: int) -> list[File]:
    """In a shared folder, an absent agent's may be those of the other part of a split job."""
    job = optimizer.communicator.ancestry_at(step)
    absent = set(range(optimizer.world_size)) - set(optimizer.members)
    return [
        each
        for each in place.files()
        if not each.is_in(job)
        and (each.agent not in absent or (each.ancestry and job.has_dropped(each.ancestry)))
    ]


def _judge(step: int, parts: list[list[dict[str, str]]]) -> None:
    """There is a list of the agents' outcomes for each process of a node."""
    every = [outcome for part in parts for outcome in part]
    failed = "The checkpoint was not saved; older ones are kept."
    if bugs := [each["bug"] for each in every if "bug" in each]:
        raise CheckpointError(f"{failed} {bugs[0]}")
    problems = "; ".join(each["disk"] for each in every if "disk" in each)
    if not all(any("path" in outcome for outcome in part) for part in parts):
        raise NotSavedError(f"{failed} No agent could write step {step}: {problems}")
    if problems:
        logger.warning(
            "The checkpoint of step %d is on the other agents' disks only: %s. A resume will send "
            "it over the network. Free that disk, and the next checkpoint is whole again.",
            step, problems,
        )  # fmt: skip


def _set_aside(place: Folder, files: list[File], job: Ancestry) -> None:
    newest: dict[Path, File] = {}
    for each in files:
        with contextlib.suppress(OSError):  # it is safe where it is
            if aside := place.set_aside(each):
                newest[aside] = each
        place.remove_if_empty(each.step)
    for folder, each in newest.items():
        _tell_of(each, folder, job)


def _tell_of(file: File, folder: Path, job: Ancestry) -> None:
    reason = file.problem or "it holds training that this job went on without"
    logger.warning(
        "The checkpoint of step %d is kept in %s, because %s. A resume now takes the job's own "
        "step %d. Nothing in that folder is ever deleted.",
        file.step, folder, reason, job.step,
    )  # fmt: skip
