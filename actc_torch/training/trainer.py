"""One agent of a training job."""

import contextlib
import math
import os
import signal
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

from ..checkpoint import load_checkpoint, save_checkpoint
from ..communicator import Stats
from ..errors import GraphSplitError, MismatchError
from ..extras import require
from ..optimizer import ACTCOptimizer
from ..topology.drawing import draw
from ..transport.sites import identity
from .config import TrainConfig
from .datasets import load_dataset
from .examples import Dataset, Examples
from .models import make_model
from .run_folder import choose_folder
from .splits import batch_at, shards

_EVALUATIONS = 10
_LOG_EVERY = 10


@dataclass
class Outcome:
    folder: Path
    steps: int
    stats: Stats
    is_lead: bool
    #: None if the run was stopped early.
    accuracy: float | None = None
    stopped_by: int | None = None  # the signal that this agent got


def load_agent_data(config: TrainConfig, agent: int) -> Dataset:
    folder = config.data_dir and Path(config.data_dir.replace("{agent}", str(agent))).expanduser()
    return load_dataset(config.dataset, folder or None, config.image_size)


def make_inner_optimizer(config: TrainConfig, model: nn.Module) -> torch.optim.Optimizer:
    shared = {"lr": config.learning_rate, "weight_decay": config.weight_decay}
    if config.optimizer == "sgd":
        return torch.optim.SGD(model.parameters(), momentum=config.momentum, **shared)  # type: ignore[arg-type]
    kind = torch.optim.Adam if config.optimizer == "adam" else torch.optim.AdamW
    return kind(model.parameters(), **shared)  # type: ignore[arg-type]


@torch.no_grad()
def count_correct(model: nn.Module, examples: Examples, indices: torch.Tensor) -> int:
    device, correct = next(model.parameters()).device, 0
    model.eval()
    for chosen in indices.split(256) if len(indices) else ():
        guesses = model(examples.images(chosen).to(device)).argmax(1).cpu()
        correct += int((guesses == examples.labels[chosen]).sum())
    model.train()
    return correct


class Trainer:
    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        agent, agents = identity()
        self.device = _pick_device(config.device)
        self.data = load_agent_data(config, agent)
        self.shard = torch.arange(len(self.data.train))
        if not config.has_own_data:
            self.shard = shards(self.data.train.labels, agents, config.dirichlet, config.seed)[
                agent
            ]
        torch.manual_seed(config.seed)
        self.model = make_model(config.model, self.data.shape, len(self.data.classes))
        self.model.to(self.device)
        torch.manual_seed(config.seed + 1 + agent)  # for dropout

        inner = make_inner_optimizer(config, self.model)
        try:
            self.optimizer = optimizer = ACTCOptimizer(inner, seed=config.seed, **config.actc)
        except MismatchError as error:
            if not config.has_own_data:
                raise
            raise MismatchError(f"{error} {_SAME_CLASSES}") from None
        self.total = self._agree_on_steps()
        restarted = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0"
        resuming = config.resume or restarted or optimizer.communicator.rejoined
        self.folder = choose_folder(config, optimizer, resuming)
        if resuming:
            found = load_checkpoint(self.folder / "checkpoints", self.model, optimizer)
            if self.is_lead and not optimizer.communicator.rejoined:
                start = f"from step {found.step}" if found else "from the start: no checkpoint yet"
                print(f"Resuming {self.folder} {start}", file=sys.stderr)
        self.charts = optimizer.log_to(self.folder / "tensorboard").writer
        self._signal: int | None = None

    @property
    def is_lead(self) -> bool:
        return self.optimizer.rank == self.optimizer.members[0]

    def _agree_on_steps(self) -> int:
        config, optimizer = self.config, self.optimizer
        schedule = [config.steps, config.epochs, config.batch_size, config.checkpoint_every]
        schedule.append(config.share_moments)
        reports = optimizer.gather([len(self.shard), self.data.classes, schedule])
        _, classes, first_schedule = next(iter(reports.values()))
        for agent, report in reports.items():
            if report[1] != classes:
                odd = sorted(set(classes) ^ set(report[1]))
                raise MismatchError(f"Agent {agent} differs in the classes {odd}. {_SAME_CLASSES}")
            if report[2] != first_schedule:
                raise MismatchError(
                    f"Agent {agent} has other --steps, --epochs, --batch-size, "
                    "--checkpoint-every or --share-moments. Give all agents the same."
                )
        if config.steps is not None:
            return config.steps
        own = config.has_own_data
        examples = sum(report[0] for report in reports.values()) if own else len(self.data.train)
        per_epoch = examples / (config.batch_size * optimizer.world_size)
        if config.epochs is None:
            return max(400, math.floor(2 * per_epoch))
        return max(1, math.floor(config.epochs * per_epoch))

    def run(self) -> Outcome:
        try:
            with self._stopping_on_signals():
                accuracy = self._train()
        except GraphSplitError as error:
            self._save()
            raise GraphSplitError(f"{error} A checkpoint is in {self.folder}.") from None
        optimizer = self.optimizer
        outcome = Outcome(
            self.folder, optimizer.steps, optimizer.stats(), self.is_lead, accuracy, self._signal
        )
        optimizer.close()
        return outcome

    @contextlib.contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        def request_stop(number: int, frame: object) -> None:
            self._signal = number
            self.optimizer.request_stop()

        previous = {s: signal.signal(s, request_stop) for s in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _train(self) -> float | None:
        """The final accuracy, or None if stopped early."""
        optimizer, total = self.optimizer, self.total
        evaluate_every = math.ceil(total / _EVALUATIONS)
        save_every = self.config.checkpoint_every or min(evaluate_every, 1000)
        if self.is_lead:
            self.charts.add_figure("network/graph", draw(optimizer.topology), optimizer.steps + 1)
        bar = require("tqdm", "train").tqdm(
            total=total, initial=optimizer.steps, unit="step", disable=not self.is_lead,
            mininterval=0.2 if sys.stderr.isatty() else 10, desc=self.data.name,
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
                    with optimizer.averaged(self.model):
                        self._evaluate()
                if stopping or step % save_every == 0 or step == total:
                    self._save()
                # Where the network can outlive an agent, only the signalled ones leave.
                leaving = self._signal or self.config.actc.get("on_failure") != "continue"
                if stopping and leaving and step < total:
                    return None
        with optimizer.averaged(self.model):
            # Agents on their own disks each keep a copy; in a shared folder the copies are equal.
            partial = self.folder / f"model-{optimizer.rank}.partial"
            torch.save({k: v.cpu() for k, v in self.model.state_dict().items()}, partial)
            partial.replace(self.folder / "model.pt")
            return self._evaluate()

    def _step(self) -> torch.Tensor:
        config, optimizer, examples = self.config, self.optimizer, self.data.train
        # Rate and batch follow from the step count, which is all that a rejoined agent is told.
        for group in optimizer.param_groups:
            group["lr"] = config.learning_rate * (1 - optimizer.steps / self.total)
        chosen = batch_at(
            optimizer.steps, self.shard, config.batch_size, config.seed, optimizer.rank
        )
        scores = self.model(examples.images(chosen).to(self.device))
        loss = F.cross_entropy(scores, examples.labels[chosen].to(self.device))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        return loss.detach()

    def _evaluate(self) -> float:
        """Each agent scores its own test data, or its part of the shared test data."""
        indices, members = torch.arange(len(self.data.test)), self.optimizer.members
        if not self.config.has_own_data and not self.optimizer.communicator.is_late:
            indices = indices[members.index(self.optimizer.rank) :: len(members)]
        correct = count_correct(self.model, self.data.test, indices)
        scores = self.optimizer.gather([correct, len(indices)]).values()
        accuracy = sum(score[0] for score in scores) / max(sum(score[1] for score in scores), 1)
        self.charts.add_scalar("test/accuracy", accuracy, self.optimizer.steps)
        return accuracy

    def _save(self) -> None:
        self.charts.flush()
        save_checkpoint(self.folder / "checkpoints", self.model, self.optimizer)


_SAME_CLASSES = "With local data, all agents need the same class folders; some may be empty."


def _pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda":
        if not torch.cuda.is_available():
            raise ValueError("--device cuda needs a GPU, and torch sees none. Use --device cpu.")
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    return torch.device(name)
