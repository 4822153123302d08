"""Checking that all agents were given the same flags, a newcomer too."""

from typing import Any

from ..errors import MismatchError
from ..optim.optimizer import ACTCOptimizer
from .recipe import settings_of, show
from .task import Task

SAME_CLASSES = "With local data, all agents need the same class folders; some may be empty."
_LENGTH = ("steps", "epochs")
_TIMING = ("eval_every", "checkpoint_every", "share_moments")  # a resume may change these
_RECORD = "trainer's flags"


def check_same_flags(task: Task, optimizer: ACTCOptimizer) -> None:
    """Collective. An agent that joins a running job is compared with that, and fails alone."""
    config, communicator = task.config, optimizer.communicator
    names = (*_LENGTH * (not communicator.is_late), *_TIMING)  # `Recipe` checks a newcomer's length
    flags = {f"--{name.replace('_', '-')}": getattr(config, name) for name in names}
    settings = flags | settings_of(task)
    if config.dirichlet:
        settings["data set to divide by --dirichlet"] = task.digest
    reports = optimizer.gather(
        {"settings": settings, "classes": task.classes, "chats": task.has_chats}
    )
    first = communicator.read_record(_RECORD) or next(iter(reports.values()))
    for agent, report in reports.items():
        _check_same(agent, report, first)
    first["chats"] = any(each["chats"] for each in (first, *reports.values()))
    if first["chats"]:
        task.expect_chats()
    communicator.write_record(_RECORD, first)


def _check_same(agent: int, report: dict[str, Any], first: dict[str, Any]) -> None:
    if report["classes"] != first["classes"]:
        odd = sorted(set(first["classes"]) ^ set(report["classes"]))
        raise MismatchError(f"Agent {agent} differs in the classes {odd}. {SAME_CLASSES}")
    for name, value in report["settings"].items():
        if value != (usual := first["settings"].get(name)):
            raise MismatchError(
                f"Agent {agent} has another {name} than the job: {show(value)}, against "
                f"{show(usual)}. Give all agents the same."
            )
