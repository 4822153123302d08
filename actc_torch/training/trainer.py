"""The training loop that each agent of an `actc train` job runs."""

import contextlib
import math
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch.nn.utils import clip_grad_norm_, get_total_norm

from .._utils.signals import STOPS
from ..cluster.rendezvous import identity
from ..engine.statistics import Stats
from ..errors import CheckpointError, GraphSplitError, MismatchError
from ..optim.checkpoint import load_checkpoint, save_checkpoint
from ..optim.common_model import common_model, deliver_last_steps
from ..optim.optimizer import ACTCOptimizer
from ..optim.wrapping import wrap
from ..topology.drawing import draw
from .agreement import SAME_CLASSES, agree_on_steps
from .config import TrainConfig
from .finetuning.task import FineTuningTask
from .image_task import ImageTask, count_correct, load_agent_data
from .progress import Progress
from .run_folder import choose_folder, mark_finished
from .task import make_inner_optimizer
from .text_task import TextTask

__all__ = ["Outcome", "Trainer", "count_correct", "load_agent_data", "make_inner_optimizer"]

_EVALUATIONS = 10
_PRECISION = 0.005  # of the averages that are only scored; the one that is saved is exact


@dataclass
class Outcome:
    """The result of one agent's training: its folder, step count, traffic and final score."""

    folder: Path
    steps: int
    stats: Stats
    is_lead: bool
    #: A classifier's test accuracy. None if the run was stopped early.
    accuracy: float | None = None
    stopped_by: int | None = None  # the signal that this agent got
    #: A language model's validation loss in nats per `unit`. None if the run was stopped early.
    loss: float | None = None
    #: Whether this agent prints the result, which one does on each host.
    reports: bool = False
    unit: str = ""  # "byte" or "token"
    has_chats: bool = False  # in this agent's data


class Trainer:
    """One agent of a training job, which trains, evaluates, logs and saves checkpoints."""

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        agent, agents = identity()
        self.device = _pick_device(config.device)
        kind = FineTuningTask if config.is_fine_tuning else TextTask if config.text else ImageTask
        self.task = task = kind(config, agent, agents)
        if isinstance(task, ImageTask):
            self.data, self.shard = task.data, task.shard
        self.model = task.model.to(self.device)
        torch.manual_seed(config.seed + 1 + agent)  # for dropout

        self.optimizer = optimizer = self._wrap(task.make_optimizer())
        # Batch sizes follow timings only if an option is tuned too. Other runs stay reproducible.
        is_tuned = (
            config.auto and optimizer.options.overhead is not None and optimizer.options.tuned
        )
        self._balance = optimizer.communicator.balance(config.step_size) if is_tuned else None
        self.total = agree_on_steps(task, optimizer)
        self._describe_data()
        self.folder, resuming = choose_folder(config, optimizer)
        self._checkpointed, self._frozen = task.checkpointed()
        if resuming:
            self._resume()
        self.charts = optimizer.log_to(self.folder / "tensorboard").writer
        self._signal: int | None = None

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
                return wrap(inner, self.model, seed=config.seed, **config.actc)
            return ACTCOptimizer(inner, seed=config.seed, **config.actc)
        except MismatchError as error:
            if not (config.has_own_data and self.task.classes):
                raise
            raise MismatchError(f"{error} {SAME_CLASSES}") from None

    def _describe_data(self) -> None:
        task = self.task
        if isinstance(task, ImageTask) and task.data.source and (self.is_lead or task.has_own_data):
            print(task.data.summary(), flush=True)
        if task.has_own_data and not self.config.has_own_data and self.reports:
            print("The agents' data differs, so each trains on all of its own.", flush=True)
        for remark in task.remarks if self.reports or self.config.has_own_data else ():
            warnings.warn(remark, RuntimeWarning, stacklevel=1)

    def _resume(self) -> None:
        found = load_checkpoint(self.folder / "checkpoints", self._checkpointed, self.optimizer)
        if found and found.extra != self._frozen:
            raise CheckpointError(
                f"The run in {self.folder} adapted other weights than {self.config.model} has now. "
                "Resume it with the --model and --bf16 that it began with, or pick another --out."
            )
        if self.reports and not self.optimizer.communicator.rejoined:
            start = f"from step {found.step}" if found else "from the start: no checkpoint yet"
            print(f"Resuming {self.folder} {start}", file=sys.stderr)

    def run(self) -> Outcome:
        try:
            with self._stopping_on_signals():
                score = self._train()
        except GraphSplitError as error:
            self._save()
            raise GraphSplitError(f"{error} A checkpoint is in {self.folder}.") from None
        except torch.OutOfMemoryError:
            raise ValueError(f"The GPU is out of memory. {self.task.explain_memory()}") from None
        optimizer = self.optimizer
        if score is not None:
            mark_finished(self.config, self.folder)
        accuracy, loss = (score, None) if self.config.text is None else (None, score)
        position = self.folder, optimizer.steps, optimizer.stats(), self.is_lead
        outcome = Outcome(*position, accuracy, self._signal, loss, self.reports)
        outcome.unit, outcome.has_chats = self.task.unit, self.task.has_chats
        optimizer.close()
        return outcome

    @contextlib.contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        def request_stop(number: int, frame: object) -> None:
            self._signal = number
            self.optimizer.request_stop()

        previous = {number: signal.signal(number, request_stop) for number in STOPS}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _train(self) -> float | None:
        """Run the loop, and return the final score, or None if the run was stopped early."""
        optimizer, total = self.optimizer, self.total
        tenth = math.ceil(total / _EVALUATIONS)
        evaluate_every = self.config.eval_every or tenth
        save_every = self.config.checkpoint_every or min(tenth, 1000)
        precision = _PRECISION if self.config.auto else None
        if self.is_lead:
            self.charts.add_figure("network/graph", draw(optimizer.topology), optimizer.steps + 1)
        with Progress(self.task, self.charts, optimizer.steps, total, self.reports) as progress:
            while optimizer.steps < total:
                self._step(progress)
                step = optimizer.steps
                stopping = optimizer.should_stop
                if self.config.share_moments and step % self.config.share_moments == 0:
                    optimizer.share_moments()
                if step % evaluate_every == 0 and step < total:
                    with common_model([optimizer], self.model, precision=precision):
                        self._evaluate()
                if stopping or step % save_every == 0 or step == total:
                    self._save()
                # Where the network can outlive an agent, only the signalled ones leave.
                leaving = self._signal or self.config.actc.get("on_failure") != "continue"
                if stopping and leaving and step < total:
                    return None
        deliver_last_steps([optimizer])
        with common_model([optimizer], self.model):
            self.task.export(self.folder)
            return self._evaluate()

    def _step(self, progress: Progress) -> None:
        optimizer, step = self.optimizer, self.optimizer.steps
        if optimizer.world_size != self.task.agents:
            self.task.split_among(optimizer.world_size)
        # Rate and batch follow from the step count, which is all that a rejoined agent is told.
        rate = self.config.learning_rate * self.task.schedule(step, self.total)
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.zero_grad()
        size = self._balance.draw(step)[optimizer.rank] if self._balance else self.config.step_size
        loss, is_reported = self.task.backward(step, size), progress.is_due(step + 1)
        if self.task.max_gradient_norm:
            norm = clip_grad_norm_(self.model.parameters(), self.task.max_gradient_norm)
        elif is_reported:
            norm = get_total_norm([p.grad for p in self.model.parameters() if p.grad is not None])
        optimizer.step()
        if is_reported:
            progress.report(optimizer.steps, loss, rate, norm)
            if self._balance:
                self.charts.add_scalar("tuning/batch_size", size, optimizer.steps)
        progress.advance_to(optimizer.steps)

    def _evaluate(self) -> float:
        score, step = self.task.evaluate(self.optimizer), self.optimizer.steps
        self.charts.add_scalar(self.task.score_tag, score, step)
        if self.is_lead:
            self.task.illustrate(self.charts, step)
        return score

    def _save(self) -> None:
        self.charts.flush()
        folder = self.folder / "checkpoints"
        save_checkpoint(folder, self._checkpointed, self.optimizer, extra=self._frozen)


def _pick_device(name: str) -> torch.device:
    if name == "auto":
        has_mps = torch.backends.mps.is_available()
        name = "cuda" if torch.cuda.is_available() else "mps" if has_mps else "cpu"
    if name == "mps" and not torch.backends.mps.is_available():
        raise ValueError("--device mps needs a Mac's GPU, and torch sees none. Use --device cpu.")
    if name == "cuda":
        if not torch.cuda.is_available():
            raise ValueError("--device cuda needs a GPU, and torch sees none. Use --device cpu.")
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    return torch.device(name)
