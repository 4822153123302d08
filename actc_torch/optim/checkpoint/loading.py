"""Finding the newest checkpoint that the agents can all go on from, and restoring it."""

import io
import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from ..._utils.archive import in_memory
from ...errors import CheckpointError
from ..optimizer import ACTCOptimizer
from .arguments import Optimizers, listed
from .contents import Contents, NewerFormatError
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
    """Collective: restore the newest checkpoint that the agents have whole, or return None.

    An agent that has rejoined a running network keeps the network's parameters and step count,
    and takes only the rest from the checkpoint.
    """
    model, optimizers, schedulers = listed(model, optimizer, scheduler)
    first, placement = optimizers[0], optimizers[0]._tracker.placement
    for each in optimizers:
        each._tracker.release()
    place = Folder(folder, placement.label)
    files = place.files()
    listings = first.gather(list(files)).values()
    if placement.label and not any(listings):  # saved by fewer processes in a node, or by one group
        files = Folder(folder).files()
        listings = first.gather(list(files)).values()
    seen = placement.gather([step for listing in listings for step in listing])
    steps = sorted({step for each in seen for step in each}, reverse=True)
    # A set with a file missing is the last resort: it still beats starting again.
    for insist_on_whole in (True, False):
        for step in steps:
            found = _agree_on(step, files.get(step, {}), first, insist_on_whole)
            if all(placement.gather(bool(found))) and found:
                contents, whole = found
                _restore(contents, whole, model, optimizers, schedulers)
                place.note_use(optimizers)
                return Checkpoint(step, contents.extra, whole)
    if steps and not first.communicator.is_late:
        raise CheckpointError(
            f"No checkpoint in {folder} can be read. Restore one, or move the folder away to start "
            "from the beginning."
        )
    return None


def _read(path: Path, step: int, agent: int) -> Contents:
    contents = Contents.read(path, lazily=True)
    if (contents.step, contents.agent) != (step, agent):
        raise CheckpointError(f"{path} holds rank {contents.agent} at step {contents.step}")
    return contents


def _agree_on(
    step: int, files: dict[int, Path], optimizer: ACTCOptimizer, insist_on_whole: bool
) -> tuple[Contents, bool] | None:
    """This agent's content for `step` and whether the set is whole, if the agents can use it."""
    # With another agent count, or after ranks moved between hosts, another rank's file must do.
    owner = optimizer.rank
    if owner not in files and files:
        owner = sorted(files)[owner % len(files)]
    content, report = None, dict[str, Any]()
    try:
        if files:
            content = _read(files[owner], step, owner)
            report = {"owner": owner, "members": content.members, "lineage": content.lineage}
            report["seen"] = list(files)
    except CheckpointError as error:
        report = {"problem": str(error), "fatal": isinstance(error, NewerFormatError)}
    reports = optimizer.gather(report)
    if fatal := [report["problem"] for report in reports.values() if report.get("fatal")]:
        raise CheckpointError(fatal[0])
    readers = {agent: report for agent, report in reports.items() if "owner" in report}
    problem = _what_is_wrong(reports, readers)
    if not readers or (problem and insist_on_whole):
        if insist_on_whole:
            _warn(f"Skipping the checkpoint of step {step}: {problem}.")
        return None

    donor = min(readers)
    lacking = [k for k in reports if readers.get(k, {}).get("lineage") != readers[donor]["lineage"]]
    if lacking:
        data = files[owner].read_bytes() if optimizer.rank == donor else None
        if (data := optimizer.communicator.broadcast(data, donor)) is None:
            return _agree_on(step, files, optimizer, insist_on_whole)  # the donor was lost
        if optimizer.rank in lacking:
            content = Contents.read(io.BytesIO(data), lazily=True)
    assert content is not None
    borrowers = [k for k in reports if k in lacking or readers[k]["owner"] != k]
    if borrowers and not optimizer.communicator.is_late:
        _warn(f"Ranks {borrowers} resume from another rank's file of step {step}, by a resync.")
    return content, not borrowers


def _what_is_wrong(reports: dict[int, Any], readers: dict[int, Any]) -> str | None:
    if problems := [report["problem"] for report in reports.values() if "problem" in report]:
        return str(problems[0])
    if len({report["lineage"] for report in readers.values()}) != 1:
        return "its files come from different runs"
    members = next(iter(readers.values()))["members"]
    seen = {rank for report in readers.values() for rank in report["seen"]}
    # Fewer agents than before need, and on their own disks may have, only as many files.
    if len(seen & set(members)) < min(len(members), len(reports)):
        return f"the files of ranks {sorted(set(members) - seen)} are missing"
    return None


def _restore(
    contents: Contents,
    whole: bool,
    model: nn.Module,
    optimizers: list[ACTCOptimizer],
    schedulers: list[Any],
) -> None:
    contents.fit_to(optimizers)
    if schedulers and len(contents.schedulers) != len(schedulers):
        count = f"{len(contents.schedulers)} schedulers" if contents.schedulers else "no scheduler"
        raise CheckpointError(f"The checkpoint has {count}. Pass the same to save_checkpoint too.")
    late = [each.communicator for each in optimizers if each.communicator.is_late]
    live = {id(tensor) for communicator in late for tensor in communicator.tensors}
    current = model.state_dict(keep_vars=True)
    contents.model.update({name: value for name, value in current.items() if id(value) in live})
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


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)
