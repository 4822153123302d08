"""The training loop that each agent of an `actc train` job runs."""

import logging
import math
import os
import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch.nn.utils import clip_grad_norm_, get_total_norm

from .._utils.signals import STOPS, handling
from ..cluster.agreement import INNER
from ..cluster.rendezvous import count_founders, identity
from ..cluster.vitals import host_names
from ..errors import ACTCError, CheckpointError, GraphSplitError, MismatchError
from ..optim.agent.own_pace.communicator import OwnPaceCommunicator
from ..optim.agent.status import Stats
from ..optim.checkpoint.contents import Contents
from ..optim.checkpoint.loading import load_checked
from ..optim.checkpoint.saving import NotSavedError, save_checkpoint
from ..optim.common_model import common_model, deliver_last_steps, shared_models
from ..optim.optimizer import ACTCOptimizer
from ..optim.wrapping import wrap
from ..options import unpinned_options
from ..topology.drawing import draw
from . import exporting
from .config import TrainConfig
from .division import Division
from .finetuning.task import FineTuningTask
from .image_task import ImageTask
from .progress import Progress
from .recipe import SAME_CLASSES, Recipe, check_same_flags
from .run_folder import choose_folder, mark_finished, remove_partial_exports
from .task import is_out_of_memory, pick_device
from .text_task import TextTask

logger = logging.getLogger(__name__)

_RECIPE = "trainer's recipe"
_EVALUATIONS = 10
_PRECISION = 0.005  # of the averages that are only scored; the one that is saved is exact


@dataclass
class Outcome:
    """The result of one agent's training: its folder, step count, traffic and final score."""

    folder: Path
    steps: int
    stats: Stats
    #: A classifier's test accuracy. None if the run was stopped early.
    accuracy: float | None = None
    stopped_by: int | None = None  # the signal that this agent got
    #: A language model's validation loss in nats per `unit`. None if the run was stopped early.
    loss: float | None = None
    #: Whether this agent prints the result, which one does on each host.
    reports: bool = False
    unit: str = ""  # "byte" or "token"
    has_chats: bool = False  # in any agent's data
    #: If this agent could not write the model: why not, and which agents did.
    unexported: str = ""
    #: Of a fine-tune, for each set of validation data: whose it is, and the loss before and after.
    gains: list[tuple[str, float, float]] = field(default_factory=list)
    #: Whether this agent has left by itself, so that others may be training on.
    has_left_alone: bool = False


class Trainer:
    """One agent of a training job, which trains, evaluates, logs and saves checkpoints."""

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        agent, agents = identity()
        self.device = pick_device(config.device)
        kind = FineTuningTask if config.is_fine_tuning else TextTask if config.text else ImageTask
        self.task = task = kind(config, agent, agents)
        self.model = task.model.to(self.device)
        if (
            config.is_fine_tuning and not config.from_scratch
        ):  # before an agent that joins takes the job's weights
            task.untrained_loss = task.score(None)
        torch.manual_seed(config.seed + 1 + agent)  # for dropout

        self.optimizer = optimizer = self._wrap(task.make_optimizer())
        own = optimizer.communicator
        self._own_pace = own if isinstance(own, OwnPaceCommunicator) else None
        self._own_steps = optimizer.steps  # they place this agent in data of its own
        # Batch sizes follow timings only if an option is tuned too. Other runs stay reproducible.
        is_timed = config.auto and optimizer.options.overhead is not None and not self._own_pace
        is_tuned = is_timed and optimizer.options.tuned
        self._balance = optimizer.communicator.balance(config.step_size) if is_tuned else None
        check_same_flags(task, optimizer)
        if record := optimizer.communicator.read_record(_RECIPE):
            Recipe.from_json(record).check_newcomer(task)
        self.folder, resuming = choose_folder(config, optimizer)
        self._division, self._had_own_data = Division(task, optimizer), config.has_own_data
        self._recipe = Recipe.from_json(record) if record else self._from_flags(count_founders())
        self._describe_data()
        self._checkpointed = task.checkpointed()
        self._signal: int | None = None
        self._saved_at: int | None = None
        self._unexported = ""
        if resuming:
            self._resume()
        own.write_record(_RECIPE, self._recipe.to_json())
        own.reporter.last_step, self._gains = self.total, list[tuple[str, float, float]]()
        if task.untrained_loss is not None:
            optimizer.report(validation_untrained=task.untrained_loss)
        if self._own_pace:
            optimizer._tracker.prepare()  # the agents may have loaded different steps
            self._own_pace.last_step = self.total
        self._dropped = own.ancestry.dropped
        self._monitor = optimizer.log_to(self.folder / "tensorboard")

    @property
    def charts(self) -> Any:
        return self._monitor.writer

    @property
    def total(self) -> int:
        """The run's number of steps."""
        return self._recipe.total

    @property
    def is_lead(self) -> bool:
        return self.optimizer.rank == self.optimizer.members[0]

    @property
    def reports(self) -> bool:
        """Whether this agent prints the progress and the result, which one does on each host."""
        first = self.optimizer.rank - int(os.environ.get("LOCAL_RANK", self.optimizer.rank))
        return self.optimizer.rank == min(k for k in self.optimizer.members if k >= first)

    def _wrap(self, inner: torch.optim.Optimizer) -> ACTCOptimizer:
        config = self.config
        try:
            if config.auto:
                return self._wrap_at_the_jobs_pace(inner)
            return ACTCOptimizer(inner, seed=config.seed, **config.actc)
        except MismatchError as error:
            if INNER in str(error):
                differences = str(error).rpartition("\n")[0]
                flags = "--optimizer, --lr, --momentum and --weight-decay"
                raise MismatchError(f"{differences}\nGive all agents the same {flags}.") from None
            if "parameter" not in str(error):
                raise
            flags = "--model and --lora" if config.text else "--model and --image-size"
            classes = f" {SAME_CLASSES}" * bool(config.data_dir)
            raise MismatchError(f"{error} The shapes follow from {flags}.{classes}") from None

    def _wrap_at_the_jobs_pace(self, inner: torch.optim.Optimizer) -> ACTCOptimizer:
        given = {"seed": self.config.seed, **self.config.actc}
        if _takes_its_own_pace(given):
            try:
                return wrap(inner, self.model, pace="own", **given)
            except MismatchError as error:  # a job that has begun on one host, or was told not to
                if 'pace="common"' not in str(error) or identity()[0] < count_founders():
                    raise
        return wrap(inner, self.model, **given)

    def _describe_data(self) -> None:
        task = self.task
        if isinstance(task, ImageTask) and task.data.source and (self.is_lead or task.has_own_data):
            print(task.data.summary(), flush=True)
        self._follow_the_division()
        for remark in task.remarks if self.reports or self.config.has_own_data else ():
            warnings.warn(remark, RuntimeWarning, stacklevel=1)

    def _follow_the_division(self) -> None:
        self._division.follow()
        if self.task.has_own_data and not self._had_own_data and self.reports:
            print("The agents' data differs, so each trains on all of its own.", flush=True)
        self._had_own_data = self.task.has_own_data

    def _from_flags(self, founders: int, pool: Callable[[list[int]], float] = max) -> Recipe:
        """An epoch lasts until every agent has seen all of its data."""
        return Recipe.of(self.task, self._division.examples_in_an_epoch(founders, pool), founders)

    def _resume(self) -> None:
        optimizer, folder = self.optimizer, self.folder / "checkpoints"
        names = ("weight_decay", "momentum")  # which loading would set back to the saved ones
        given = [{k: group[k] for k in names if k in group} for group in optimizer.param_groups]
        found = load_checked(folder, self._checkpointed, optimizer, None, self._take_recipe)
        for group, values in zip(optimizer.param_groups, given, strict=True):
            group.update(values)
        # At the own pace this agent's file may be an older one, and the job names its step itself.
        if self.reports and not (optimizer.communicator.rejoined or (found and self._own_pace)):
            start = f"from step {found.step}" if found else "from the start: no checkpoint yet"
            print(f"Resuming {self.folder} {start}", file=sys.stderr)

    def _take_recipe(self, saved: Contents) -> None:
        extra, is_late = saved.extra, self.optimizer.communicator.is_late
        if not isinstance(extra, dict):  # it is from before recipes were stored
            extra = {"frozen": extra, "recipe": self._guess_recipe(saved).to_json(), "dealt": None}
        if not is_late:  # or it has the job's already
            recipe = Recipe.from_json(extra["recipe"])
            self._recipe = recipe.resumed_as(self._from_flags(recipe.founders), self.config)
            if self.total != recipe.total and self.reports:
                print(f"The run now has {self.total} steps, not {recipe.total}.", file=sys.stderr)
            usual = saved.step * saved.agents * self.config.step_size
            self._division.go_on_from(extra["dealt"] or usual, saved.step)
            self._division.dealt_from = extra.get("dealt_from", extra["dealt"] or usual)
            self._saved_at = saved.step
        self._own_steps = extra.get("own_steps", saved.step)
        if not self.task.has_base(extra["frozen"]):
            raise CheckpointError(
                f"The run in {self.folder} adapted other weights than {self.config.model} has now. "
                "Resume it with the --model that it began with, or pick another --out."
            )

    def _guess_recipe(self, saved: Contents) -> Recipe:
        """From the flags, but for what the saved optimizer shows."""
        recipe = self._from_flags(saved.agents, statistics.fmean)  # as epochs were counted then
        groups = saved.optimizers[0]["param_groups"]
        is_sgd, decay = "momentum" in groups[0], max(group["weight_decay"] for group in groups)
        shown = {"--momentum": groups[0].get("momentum"), "--weight-decay": decay}
        if is_sgd != (self.config.optimizer == "sgd"):
            shown["--optimizer"] = "sgd" if is_sgd else "adam or adamw"
        return replace(recipe, settings=recipe.settings | shown)

    def run(self) -> Outcome:
        try:
            with handling(STOPS, self._request_stop):
                score = self._train()
        except GraphSplitError as error:
            self._save()
            raise GraphSplitError(f"{error} {self._where_it_is_saved()}") from None
        except RuntimeError as error:
            if isinstance(error, ACTCError) or not is_out_of_memory(error):
                raise
            where = "The GPU" if isinstance(error, torch.OutOfMemoryError) else "This host"
            raise ValueError(f"{where} is out of memory. {self.task.explain_memory()}") from None
        optimizer = self.optimizer
        if score is not None:
            mark_finished(self.config, self.folder)
        accuracy, loss = (score, None) if self.config.text is None else (None, score)
        outcome = Outcome(
            self.folder, optimizer.steps, optimizer.stats(), accuracy, self._signal, loss,
            self.reports, self.task.unit, self.task.has_chats, self._unexported, self._gains,
            bool(self._signal and optimizer.options.on_failure == "continue"),
        )  # fmt: skip
        optimizer.close()
        return outcome

    def _request_stop(self, number: int, frame: object) -> None:
        self._signal = number
        if not self._own_pace:  # where the others go on undisturbed
            self.optimizer.request_stop()

    def _train(self) -> float | None:
        """Run the loop, and return the final score, or None if the run was stopped early."""
        optimizer, total = self.optimizer, self.total
        tenth = math.ceil(total / _EVALUATIONS)
        evaluate_every = self.config.eval_every or tenth
        save_every = self.config.checkpoint_every or min(tenth, 1000)
        precision = _PRECISION if self.config.auto else None
        if self.is_lead and not optimizer.options.cycle:  # the shared model has no graph
            self.charts.add_figure("network/graph", draw(optimizer.topology), optimizer.steps + 1)
        with Progress(self.task, self.charts, optimizer.steps, total, self.reports) as progress:
            while optimizer.steps < total:
                self._step(progress)
                step = optimizer.steps
                stopping, is_due = optimizer.should_stop, self._has_settled_a_fork()
                if self.config.share_moments and optimizer.every(self.config.share_moments):
                    optimizer.share_moments()
                if optimizer.every(evaluate_every) and step < total:
                    self._evaluate_in_mid_run(precision)
                is_ending = stopping and self._ends_for_all()
                step = optimizer.steps
                if self._own_pace and self._signal and not is_ending:
                    stopping = True
                    self._own_pace.deliver()
                is_last = step == total and not self._own_pace
                if stopping or is_due or is_last or (optimizer.every(save_every) and step < total):
                    self._save()
                if stopping and (is_ending or self._signal) and step < total:
                    agent = optimizer.communicator
                    if self._saved_at != step and not (agent.is_late or agent.lacks_the_model):
                        where = self._where_it_is_saved()
                        raise NotSavedError(f"Stopped at step {step}, which is not saved. {where}")
                    return None
        deliver_last_steps([optimizer])
        if self._own_pace:
            self._save()
        with common_model([optimizer], self.model):
            self._export()
            score = self._evaluate()
        self._gains = self._gather_gains()
        return score

    def _ends_for_all(self) -> bool:
        """Collective, at a stop. If the job outlives an agent, a signal ends only that one."""
        optimizer = self.optimizer
        if self._own_pace:  # where a signal asks for no stop
            deliver_last_steps([optimizer])
            return True
        if optimizer.options.on_failure != "continue":
            return True
        return any(optimizer.gather(optimizer.communicator.reporter.is_ending).values())

    def _gather_gains(self) -> list[tuple[str, float, float]]:
        """Collective. Only these numbers travel, and no text."""
        task, holders = self.task, dict[str, list[Any]]()
        if task.untrained_loss is None:
            return []
        own = task.held_out_digests.get(task.agent), task.untrained_loss, task.own_loss
        for agent, (digest, *losses) in self.optimizer.gather(own).items():
            holders.setdefault(digest, []).append(
                (host_names.get(agent, f"agent {agent}"), *losses)
            )
        return [
            (", ".join(dict.fromkeys(name for name, *_ in each)), each[0][1], each[0][2])
            for each in holders.values()
        ]

    def _has_settled_a_fork(self) -> bool:
        """Until a checkpoint says so, a resume may take the branch that a newcomer has given up."""
        job = self.optimizer.communicator.ancestry
        if self._own_pace:
            dropped, self._dropped = self._dropped, job.dropped
            return dropped != job.dropped
        before, last = job.branches[-2:] if len(job.branches) > 1 else job.branches * 2
        return bool(job.dropped) and last.start == job.step - 1 and last.agents > before.agents

    def _step(self, progress: Progress) -> None:
        optimizer, step = self.optimizer, self.optimizer.steps
        # Rate and batch follow from the step count, which is all that a rejoined agent is told.
        rate = self.task.learning_rate * self.task.schedule(step, self.total)
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.zero_grad()
        size = self._balance.draw(step)[optimizer.rank] if self._balance else self.config.step_size
        if self._own_pace:
            self._division.draw(self._own_pace)
        index, self._own_steps = self._own_steps if self._own_pace else step, self._own_steps + 1
        loss, is_reported = self.task.backward(index, size), progress.is_due(index + 1)
        if self.task.max_gradient_norm:
            norm = clip_grad_norm_(self.model.parameters(), self.task.max_gradient_norm)
        elif is_reported:
            norm = get_total_norm([p.grad for p in self.model.parameters() if p.grad is not None])
        optimizer.report(loss=loss)
        optimizer.step()
        self._follow_the_division()
        if is_reported:
            progress.report(optimizer.steps, loss, rate, norm)
            if self._balance:
                self.charts.add_scalar("tuning/batch_size", size, optimizer.steps)
        progress.advance_to(optimizer.steps)

    def _evaluate_in_mid_run(self, precision: float | None) -> None:
        if not self._own_pace:
            with common_model([self.optimizer], self.model, precision=precision):
                self._evaluate()
        elif self.reports:
            with shared_models([self.optimizer]):
                self._evaluate(alone=True)

    def _evaluate(self, alone: bool = False) -> float:
        task, step = self.task, self.optimizer.steps
        score = task.score(None if alone else self.optimizer)
        self.charts.add_scalar(task.score_tag, score, step)
        if task.own_loss is not None:
            self.optimizer.report(validation_loss=task.own_loss)
        if task.untrained_loss is not None:
            self.charts.add_scalar("validation/own_data", task.own_loss, step)
            self.charts.add_scalar("validation/own_data_untrained", task.untrained_loss, step)
        if self.is_lead:
            self.task.illustrate(self.charts, step)
        return score

    def _save(self) -> None:
        self.charts.flush()
        folder, step = self.folder / "checkpoints", self.optimizer.steps
        recipe, dealt = self._recipe.to_json(), self.task.dealt(step)
        extra = {"frozen": self.task.base or None, "recipe": recipe, "dealt": dealt}
        extra["model"] = {"version": exporting.VERSION, **self.task.description}
        if self._own_pace:
            extra |= {"dealt_from": self._division.dealt_from, "own_steps": self._own_steps}
        try:
            path = save_checkpoint(folder, self._checkpointed, self.optimizer, extra=extra)
        except NotSavedError as error:  # to end the job would lose these steps for certain
            logger.warning("%s. Free some space. %s", error, self._where_it_is_saved())
        else:
            self._saved_at = step if path or not self._own_pace else self._saved_at

    def _where_it_is_saved(self) -> str:
        if self._saved_at is None:
            return "This agent knows of no checkpoint of the run."
        return f"The last checkpoint in {self.folder} is of step {self._saved_at}."

    def _export(self) -> None:
        """Collective. It is enough that one agent writes the model."""
        problem = None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.task.export(self.folder)
        except Exception as error:  # each library has an error of its own for a full disk
            problem = str(error).strip().partition("\n")[0] or repr(error)
            remove_partial_exports(self.folder, self.task.agent)
        writers = [k for k, each in self.optimizer.gather(problem).items() if each is None]
        if not writers:
            raise NotSavedError(
                f"No agent could write the model to {self.folder} ({problem}). Free some space, "
                f"and repeat the command with --resume. {self._where_it_is_saved()}"
            )
        if problem:
            self._unexported = f"not written on this host ({problem}). Agents {writers} have it."


def _takes_its_own_pace(given: dict[str, Any]) -> bool:
    """A job on several hosts does, unless an option asks for the same steps on all agents."""
    agents = identity()[1]
    is_spread = agents > int(os.environ.get("LOCAL_WORLD_SIZE", agents))
    is_pinned = given.keys() & {"pace", "bit_budget"} or given.get("on_failure") == "raise"
    may_have_a_cycle = given.get("cycle") or {"cycle", "topology"} <= {*unpinned_options(given)}
    return bool(is_spread and may_have_a_cycle and not is_pinned)
