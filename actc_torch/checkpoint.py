"""Consistent per-agent checkpoints, in a folder that may be shared or on each agent's own disk."""

import contextlib
import io
import random
import re
import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from . import archive
from .errors import CheckpointError
from .optimizer import ACTCOptimizer

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """What `load_checkpoint` restored."""

    step: int
    extra: Any
    #: Whether every agent found its own file. Otherwise they go on through a resync.
    whole: bool


class _NewerFormatError(CheckpointError):
    pass


def save_checkpoint(
    folder: str | PathLike[str],
    model: nn.Module,
    optimizer: ACTCOptimizer,
    scheduler: Any = None,
    *,
    extra: Any = None,
    keep: int = 3,
) -> Path | None:
    """Collective: write `folder/step-N/agent-K.ckpt`, and return its path.

    It holds the model, the optimizer, the scheduler, the random generators and `extra`, which is
    the place for your data position or a GradScaler's state. Once every agent has written its file,
    all but the newest `keep` checkpoints are deleted. An agent that has only just rejoined saves
    nothing and returns None.
    """
    _check_arguments(model, optimizer)
    if keep < 1:
        raise ValueError(f"keep must be at least 1, not {keep}.")
    steps = optimizer.gather(optimizer.steps)  # they differ after join()
    if optimizer.communicator.is_late:
        return None
    path = Path(folder) / f"step-{max(steps.values()):09d}" / f"agent-{optimizer.rank}.ckpt"
    problem = None
    try:
        content = {
            "format": "actc-checkpoint",
            "version": FORMAT_VERSION,
            "step": max(steps.values()),
            "agent": optimizer.rank,
            "members": list(steps),
            "model": _unwrapped(model).state_dict(),
            "optimizer": optimizer.state_dict(),
            "scheduler": None if scheduler is None else scheduler.state_dict(),
            "random": _random_state(),
            "extra": extra,
        }
        archive.write(path, content)
    except (OSError, TypeError) as error:
        problem = f"agent {optimizer.rank}: {error}"
    problems = optimizer.gather(problem)
    if failed := [problem for problem in problems.values() if problem]:
        raise CheckpointError(f"The checkpoint was not saved; older ones are kept. {failed[0]}")
    if problems.keys() == steps.keys():
        _prune(Path(folder), max(steps.values()), keep)
    return path


def load_checkpoint(
    folder: str | PathLike[str], model: nn.Module, optimizer: ACTCOptimizer, scheduler: Any = None
) -> Checkpoint | None:
    """Collective: restore the newest checkpoint that the agents have whole, or return None.

    An agent that has rejoined a running network keeps the network's parameters and step count,
    and takes only the rest from the checkpoint.
    """
    _check_arguments(model, optimizer)
    files = _list_files(Path(folder))
    steps = sorted({s for each in optimizer.gather(list(files)).values() for s in each})[::-1]
    # A set with a file missing is the last resort: it still beats starting again.
    for insist_on_whole in (True, False):
        for step in steps:
            if found := _agree_on(step, files.get(step, {}), optimizer, insist_on_whole):
                content, whole = found
                _restore(content, whole, _unwrapped(model), optimizer, scheduler)
                return Checkpoint(step, content["extra"], whole)
    if steps and not optimizer.communicator.is_late:
        raise CheckpointError(
            f"No checkpoint in {folder} can be read. Restore one, or move the folder away to start "
            "from the beginning."
        )
    return None


def has_checkpoints(folder: str | PathLike[str]) -> bool:
    """Whether this agent sees any checkpoint file in `folder`. It does not communicate."""
    return bool(_list_files(Path(folder)))


def _check_arguments(model: Any, optimizer: Any) -> None:
    if not isinstance(model, nn.Module) or not isinstance(optimizer, ACTCOptimizer):
        raise TypeError("Pass the folder, then the model, then the ACTCOptimizer.")


def _unwrapped(model: nn.Module) -> nn.Module:
    return getattr(model, "_orig_mod", model)  # torch.compile's wrapper renames the parameters


def _step_folders(folder: Path) -> dict[int, Path]:
    named = (path for path in folder.glob("step-*") if re.fullmatch(r"step-\d{9,}", path.name))
    return {int(path.name[5:]): path for path in named}


def _list_files(folder: Path) -> dict[int, dict[int, Path]]:
    files: dict[int, dict[int, Path]] = {}
    for step, directory in _step_folders(folder).items():
        for path in directory.glob("agent-*.ckpt"):
            if path.stem[6:].isdecimal():
                files.setdefault(step, {})[int(path.stem[6:])] = path
    return files


def _prune(folder: Path, newest: int, keep: int) -> None:
    folders = _step_folders(folder)
    for step in sorted(step for step in folders if step <= newest)[:-keep]:
        with contextlib.suppress(OSError):  # in a shared folder, the others are at it too
            for path in [*folders[step].glob("agent-*.ckpt"), *folders[step].glob("*.partial")]:
                path.unlink(missing_ok=True)
            folders[step].rmdir()


def _read(path: Path, step: int, agent: int) -> dict[str, Any]:
    content = archive.read(path)
    if not isinstance(content, dict) or content.get("format") != "actc-checkpoint":
        raise CheckpointError(f"{path} is not a checkpoint")
    if content["version"] != FORMAT_VERSION:
        raise _NewerFormatError(
            f"{path} has format {content['version']}, and this release reads format "
            f"{FORMAT_VERSION}. Upgrade actc_torch."
        )
    if (content["step"], content["agent"]) != (step, agent):
        raise CheckpointError(f"{path} holds rank {content['agent']} at step {content['step']}")
    return content


def _agree_on(
    step: int, files: dict[int, Path], optimizer: ACTCOptimizer, insist_on_whole: bool
) -> tuple[dict[str, Any], bool] | None:
    """This agent's content for `step` and whether the set is whole, if the agents can use it."""
    # With another agent count, or after ranks moved between hosts, another rank's file must do.
    owner = optimizer.rank
    if owner not in files and files:
        owner = sorted(files)[owner % len(files)]
    content, report = None, dict[str, Any]()
    try:
        if files:
            content = _read(files[owner], step, owner)
            lineage = content["optimizer"]["actc"]["lineage"]
            report = {"owner": owner, "members": content["members"], "lineage": lineage}
            report["seen"] = list(files)
    except CheckpointError as error:
        report = {"problem": str(error), "fatal": isinstance(error, _NewerFormatError)}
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
            content = archive.read(io.BytesIO(data))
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
    content: dict[str, Any], whole: bool, model: nn.Module, optimizer: ACTCOptimizer, scheduler: Any
) -> None:
    if scheduler is not None and content["scheduler"] is None:
        raise CheckpointError("The checkpoint has no scheduler. Pass it to save_checkpoint too.")
    own = content["optimizer"]["actc"]
    if not whole:
        own.update(agent=optimizer.rank, buffers=None)
    weights = content["model"]
    if optimizer.communicator.is_late:
        live = {id(tensor) for tensor in optimizer.communicator.tensors}
        current = model.state_dict(keep_vars=True)
        weights.update({name: value for name, value in current.items() if id(value) in live})
    try:
        model.load_state_dict(weights)
        optimizer.load_state_dict(content["optimizer"])
    except CheckpointError:
        raise
    except (RuntimeError, ValueError) as error:
        raise CheckpointError(
            f"The checkpoint does not fit this model and optimizer; build them as they were when "
            f"it was saved. {error}"
        ) from error
    if scheduler is not None:
        scheduler.load_state_dict(content["scheduler"])
    if content["agent"] == optimizer.rank:  # two agents must not draw the same numbers
        _set_random_state(content["random"])


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def _random_state() -> dict[str, Any]:
    kind, key, *rest = np.random.get_state(legacy=True)
    return {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(key).tolist(), *rest),
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
    }


def _set_random_state(state: dict[str, Any]) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["torch"])
    if state["cuda"] is not None and torch.cuda.is_available():
        torch.cuda.set_rng_state(state["cuda"])
