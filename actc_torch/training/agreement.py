"""Agreeing at the start on a run's number of steps, and on whether the agents share their data."""

import math
from typing import Any

from ..cluster.rendezvous import count_founders
from ..errors import MismatchError
from ..optim.optimizer import ACTCOptimizer
from .task import Task

SAME_CLASSES = "With local data, all agents need the same class folders; some may be empty."
_SHARED = (
    *("steps", "epochs", "batch_size", "accumulate"),
    *("eval_every", "checkpoint_every", "share_moments"),
)
_RECORD = "trainer"


def agree_on_steps(task: Task, optimizer: ACTCOptimizer) -> int:
    """Collective: return the run's number of steps, and set `task.has_own_data`.

    An agent that joins a running job gets no answers from the others. It reads what they agreed.
    """
    config, communicator = task.config, optimizer.communicator
    flags = {f"--{name.replace('_', '-')}": getattr(config, name) for name in _SHARED}
    own = {"settings": flags | task.settings, "classes": task.classes, "examples": task.examples}
    reports = optimizer.gather(own | {"digest": task.digest, "is_own": task.has_own_data})
    agreed = communicator.read_record(_RECORD) if communicator.is_late else None
    first = agreed or next(iter(reports.values()))
    for agent, report in reports.items():
        _check_same(task, agent, report, first)
    if task.may_differ:
        others = [first, *reports.values()]
        task.has_own_data = any(each["is_own"] or each["digest"] != task.digest for each in others)
    if agreed:
        return int(agreed["steps"])
    counts_epochs = not config.steps and (config.epochs or task.counts_epochs)
    if communicator.is_late and counts_epochs and task.has_own_data:
        raise MismatchError(
            "The job's store has lost the number of steps, and an agent that rejoins with data "
            "of its own cannot count epochs. Start all agents again, with --resume."
        )
    steps = config.steps or _count_steps(task, [report["examples"] for report in reports.values()])
    communicator.write_record(_RECORD, first | {"steps": steps, "is_own": task.has_own_data})
    return steps


def _check_same(task: Task, agent: int, report: dict[str, Any], first: dict[str, Any]) -> None:
    if report["classes"] != first["classes"]:
        odd = sorted(set(first["classes"]) ^ set(report["classes"]))
        raise MismatchError(f"Agent {agent} differs in the classes {odd}. {SAME_CLASSES}")
    for name, value in report["settings"].items():
        if value != (usual := first["settings"].get(name)):
            raise MismatchError(
                f"Agent {agent} has another {name} than the job: {value or 'none'}, against "
                f"{usual or 'none'}. Give all agents the same."
            )
    must_be_same = task.config.text and not (task.has_own_data or task.may_differ)
    if must_be_same and report["examples"] != first["examples"]:
        raise MismatchError(
            f"Agent {agent} finds another text at {task.config.text}. If each agent has its own, "
            "add --local-data."
        )


def _count_steps(task: Task, counts: list[int]) -> int:
    config, examples = task.config, sum(counts) if task.has_own_data else task.examples
    per_epoch = examples / (config.step_size * count_founders())
    if config.epochs is None:
        return task.default_steps(per_epoch)
    return max(1, math.floor(config.epochs * per_epoch))
