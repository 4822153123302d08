"""A run's recipe: the settings that change what it learns, and its number of steps.

It belongs to the job, and not to a host or a start. So checkpoints hold it, a newcomer gets it, and
all agents' flags are compared.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..errors import CheckpointError, MismatchError
from ..optim.optimizer import ACTCOptimizer
from .config import TrainConfig
from .task import Task

VERSION = 1
# The saved state means nothing under another value of these.
_FIXED = ("--optimizer", "--lora", "--model", "--from-scratch")
SAME_CLASSES = "With local data, all agents need the same class folders; some may be empty."
_LENGTH = ("steps", "epochs", "tokens")
_TIMING = ("eval_every", "checkpoint_every", "share_moments")  # a resume may change these
_RECORD = "trainer's flags"


def settings_of(task: Task) -> dict[str, Any]:
    """By the user's name for each. How a host computes, as with --bf16, is its own affair."""
    config = task.config
    return {
        "--optimizer": config.optimizer,
        "--lr": task.learning_rate,
        "--momentum": config.momentum if config.optimizer == "sgd" else None,
        "--weight-decay": config.weight_decay,
        "--seed": config.seed,
        "--batch-size times --accumulate": config.step_size,
        "--context": config.context,
        "--lora": config.lora,
        "--dirichlet": config.dirichlet,
        "--from-scratch": config.from_scratch,
    } | task.settings


def show(value: Any) -> str:
    return "none" if value is None else str(value)


@dataclass(frozen=True)
class Recipe:
    """The names of its fields are the keys of a stored format."""

    settings: dict[str, Any]
    total: int  # steps
    #: --steps and --epochs as they were given, and the number of agents that epochs refer to.
    steps: int | None
    epochs: float | None
    founders: int

    @classmethod
    def of(cls, task: Task, examples: float, founders: int) -> "Recipe":
        """From the flags, where an epoch has so many `examples` for each agent."""
        config, per_epoch = task.config, examples / task.config.step_size
        task.founders = founders
        by_epochs = config.epochs and max(1, math.floor(config.epochs * per_epoch))
        steps = task.given_steps(founders)
        total = steps or by_epochs or task.default_steps(per_epoch)
        return cls(settings_of(task), int(total), steps, config.epochs, founders)

    def to_json(self) -> dict[str, Any]:
        return {"version": VERSION, **asdict(self)}

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> "Recipe":
        if value["version"] != VERSION:
            raise CheckpointError(
                f"The run's recipe has version {value['version']}, and this release reads version "
                f"{VERSION}. Upgrade actc_torch."
            )
        return cls(**{name: each for name, each in value.items() if name != "version"})

    def _has_length(self, *asked: float | None) -> bool:
        return asked in ((None, None), (self.total, None), (self.steps, self.epochs))

    def check_newcomer(self, task: Task) -> None:
        if not self._has_length(task.given_steps(self.founders), task.config.epochs):
            raise MismatchError(
                f"Agent {task.agent} has another --steps or --epochs than the job, which takes "
                f"{self.total} steps. Give it the job's length, or none."
            )

    def resumed_as(self, new: "Recipe", config: TrainConfig) -> "Recipe":
        """The recipe to go on with, given that which the flags of a resume ask for."""
        changes = {
            name: f"{name} {show(value)}, and now has {show(new.settings[name])}"
            for name, value in self.settings.items()
            if new.settings.get(name, value) != value
        }
        if fixed := [changes[name] for name in _FIXED if name in changes]:
            raise CheckpointError(
                f"The run was saved with {fixed[0]}. A run cannot change that. Give it as before, "
                "or start a new run with another --out."
            )
        if changes and not config.change_recipe:
            raise CheckpointError(
                f"The run was saved with {'; and with '.join(changes.values())}. Resume it as it "
                "was, or add --change-recipe if you mean to change it."
            )
        is_as_long = self._has_length(new.steps, new.epochs)
        return replace(self, settings=new.settings) if is_as_long else new


# ---- checking that all agents were given the same flags, a newcomer too


def check_same_flags(task: Task, optimizer: ACTCOptimizer) -> None:
    """Collective. An agent that joins a running job is compared with that, and fails alone."""
    config, communicator = task.config, optimizer.communicator
    names = (*_LENGTH * (not communicator.is_late), *_TIMING)  # `Recipe` checks a newcomer's length
    flags = {f"--{name.replace('_', '-')}": getattr(config, name) for name in names}
    settings = flags | settings_of(task)
    if task.base:
        settings["base model"] = task.base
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
