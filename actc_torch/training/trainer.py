"""The training loop that each agent of an `actc train` job runs."""

import contextlib
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch

from .._utils.extras import require
from .._utils.signals import STOPS
from ..cluster.rendezvous import count_founders, identity
from ..engine.statistics import Stats
from ..errors import GraphSplitError, MismatchError
from ..optim.checkpoint import load_checkpoint, save_checkpoint
from ..optim.common_model import common_model, deliver_last_steps
from ..optim.optimizer import ACTCOptimizer
from ..optim.wrapping import wrap
from ..topology.drawing import draw
from .config import TrainConfig
from .image_task import ImageTask, count_correct, load_agent_data
from .run_folder import choose_folder, mark_finished
from .task import make_inner_optimizer
from .text_task import TextTask

__all__ = ["Outcome", "Trainer", "count_correct", "load_agent_data", "make_inner_optimizer"]

_EVALUATIONS = 10
_LOG_EVERY = 10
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
    #: A language model's validation loss in nats per byte. None if the run was stopped early.
    loss: float | None = None
    #: Whether this agent prints the result, which one does on each host.
    reports: bool = False


class Trainer:
    """One agent of a training job, which trains, evaluates, logs and saves checkpoints."""

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        agent, agents = identity()
        self.device = _pick_device(config.device)
        self.task = task = (ImageTask if config.text is None else TextTask)(config, agent, agents)
        if isinstance(task, ImageTask):
            self.data, self.shard = task.data, task.shard
        self.model = task.model.to(self.device)
        torch.manual_seed(config.seed + 1 + agent)  # for dropout

        self.optimizer = optimizer = self._wrap(task.make_optimizer())
        # Batch sizes follow timings only if an option is tuned too. Other runs stay reproducible.
        is_tuned = (
            config.auto and optimizer.options.overhead is not None and optimizer.options.tuned
        )
        self._balance = optimizer.communicator.balance(config.batch_size) if is_tuned else None
        self.total = self._agree_on_steps()
        if (
            isinstance(task, ImageTask)
            and task.data.source
            and (self.is_lead or config.has_own_data)
        ):
            print(task.data.summary(), flush=True)
        self.folder, resuming = choose_folder(config, optimizer)
        if resuming:
            found = load_checkpoint(self.folder / "checkpoints", self.model, optimizer)
            if self.reports and not optimizer.communicator.rejoined:
                start = f"from step {found.step}" if found else "from the start: no checkpoint yet"
                print(f"Resuming {self.folder} {start}", file=sys.stderr)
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
            raise MismatchError(f"{error} {_SAME_CLASSES}") from None

    def _agree_on_steps(self) -> int:
        config, optimizer, task = self.config, self.optimizer, self.task
        schedule = [config.steps, config.epochs, config.batch_size, config.checkpoint_every]
        schedule.append(config.share_moments)
        reports = optimizer.gather([task.examples, task.classes, schedule])
        first_count, classes, first_schedule = next(iter(reports.values()))
        for agent, report in reports.items():
            if report[1] != classes:
                odd = sorted(set(classes) ^ set(report[1]))
                raise MismatchError(f"Agent {agent} differs in the classes {odd}. {_SAME_CLASSES}")
            if report[2] != first_schedule:
                raise MismatchError(
                    f"Agent {agent} has other --steps, --epochs, --batch-size, "
                    "--checkpoint-every or --share-moments. Give all agents the same."
                )
            if report[0] != first_count and config.text and not config.has_own_data:
                raise MismatchError(
                    f"Agent {agent} finds another text at {config.text}. If each agent has its "
                    "own, add --local-data."
                )
        if config.steps is not None:
            return config.steps
        own = config.has_own_data
        examples = sum(report[0] for report in reports.values()) if own else task.examples
        per_epoch = examples / (config.batch_size * count_founders())
        if config.epochs is None:
            return task.default_steps(per_epoch)
        return max(1, math.floor(config.epochs * per_epoch))

    def run(self) -> Outcome:
        try:
            with self._stopping_on_signals():
                score = self._train()
        except GraphSplitError as error:
            self._save()
            raise GraphSplitError(f"{error} A checkpoint is in {self.folder}.") from None
        optimizer = self.optimizer
        if score is not None:
            mark_finished(self.config, self.folder)
        accuracy, loss = (score, None) if self.config.text is None else (None, score)
        position = self.folder, optimizer.steps, optimizer.stats(), self.is_lead
        outcome = Outcome(*position, accuracy, self._signal, loss, self.reports)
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
        evaluate_every = math.ceil(total / _EVALUATIONS)
        save_every = self.config.checkpoint_every or min(evaluate_every, 1000)
        precision = _PRECISION if self.config.auto else None
        if self.is_lead:
            self.charts.add_figure("network/graph", draw(optimizer.topology), optimizer.steps + 1)
        tqdm = require("tqdm", "train").tqdm
        tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed agent would leak
        bar = tqdm(
            total=total, initial=optimizer.steps, unit="step", disable=not self.reports,
            mininterval=0.2 if sys.stderr.isatty() else 10, desc=self.task.name,
        )  # fmt: skip
        with bar:
            while optimizer.steps < total:
                loss = self._step()
                step = optimizer.steps
                bar.update(step - bar.n)
                if step % _LOG_EVERY == 0:
                    self.charts.add_scalar("train/loss", loss.item(), step)
                    bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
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

    def _step(self) -> torch.Tensor:
        optimizer, step = self.optimizer, self.optimizer.steps
        if optimizer.world_size != self.task.agents:
            self.task.split_among(optimizer.world_size)
        # Rate and batch follow from the step count, which is all that a rejoined agent is told.
        for group in optimizer.param_groups:
            group["lr"] = self.config.learning_rate * self.task.schedule(step, self.total)
        optimizer.zero_grad()
        size = self._balance.draw(step)[optimizer.rank] if self._balance else self.config.batch_size
        loss = self.task.backward(step, size)
        if self._balance and (step + 1) % _LOG_EVERY == 0:
            self.charts.add_scalar("tuning/batch_size", size, step + 1)
        optimizer.step()
        return loss

    def _evaluate(self) -> float:
        score, step = self.task.evaluate(self.optimizer), self.optimizer.steps
        self.charts.add_scalar(self.task.score_tag, score, step)
        if self.is_lead:
            self.task.illustrate(self.charts, step)
        return score

    def _save(self) -> None:
        self.charts.flush()
        save_checkpoint(self.folder / "checkpoints", self.model, self.optimizer)


_SAME_CLASSES = "With local data, all agents need the same class folders; some may be empty."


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
