"""The image classification task of `actc train`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._utils.hashing import fingerprint
from ..optim.optimizer import ACTCOptimizer
from . import classifier
from .classifier import make_model
from .config import TrainConfig, path_for
from .datasets import load_dataset
from .images import Dataset, Examples
from .splits import batch_at, shards
from .task import Task, optimizer_for


def load_agent_data(config: TrainConfig, agent: int) -> Dataset:
    folder = path_for(config.data_dir, agent) if config.data_dir else None
    return load_dataset(config.dataset, folder, config.image_size)


@torch.no_grad()
def count_correct(model: nn.Module, examples: Examples, indices: Tensor) -> int:
    device, correct = next(model.parameters()).device, 0
    model.eval()
    for chosen in indices.split(256) if len(indices) else ():
        guesses = model(examples.images(chosen).to(device)).argmax(1).cpu()
        correct += int((guesses == examples.labels[chosen]).sum())
    model.train()
    return correct


class ImageTask(Task):
    """One agent's share of an image dataset, with a classifier that is scored by test accuracy."""

    score_tag = "test/accuracy"
    smallest_batch = 2  # for BatchNorm

    def __init__(self, config: TrainConfig, agent: int, agents: int) -> None:
        super().__init__(config, agent, agents)
        self.data = data = load_agent_data(config, agent)
        self.name, self.examples, self.classes = data.name, len(data.train), tuple(data.classes)
        self.digest, self.held_out_digest = data.train.digest, data.test.digest
        self.settings = {
            "--model": config.model,
            "image size": " x ".join(map(str, data.shape)),
            "list of classes": fingerprint(self.classes),
        }
        self.split_among(agents)
        torch.manual_seed(config.seed)
        self.model = make_model(config.model, data.shape, len(data.classes))

    def split_among(self, agents: int) -> None:
        super().split_among(agents)
        config, labels = self.config, self.data.train.labels
        if self.has_own_data:
            self.shard = torch.arange(len(labels))
        else:
            self.shard = shards(labels, agents, config.dirichlet, config.seed)[self.agent]

    def make_optimizer(self) -> torch.optim.Optimizer:
        return optimizer_for(self, [{"params": list(self.model.parameters())}])

    def default_steps(self, per_epoch: float) -> int:
        return max(400, math.floor(2 * per_epoch))

    def schedule(self, step: int, total: int) -> float:
        return 1 - step / total

    def losses(self, step: int, size: int) -> Iterator[Tensor]:
        config, examples = self.config, self.data.train
        shard, stream = self.shard, self.agent
        if self.drawn is not None:
            step, shard, stream = self.drawn // config.step_size, torch.arange(len(examples)), 0
        chosen = self.resized(
            lambda seed: batch_at(step, shard, config.step_size, seed, stream), config.seed, size
        )
        for part, share in self.batches(chosen):
            with self.precision():
                scores = self.model(examples.images(part).to(self.device))
            yield share * F.cross_entropy(scores.float(), examples.labels[part].to(self.device))

    @property
    def description(self) -> dict[str, Any]:
        data, name = self.data, self.config.model
        return {"name": name, "classes": data.classes, "shape": data.shape, "white": data.white}

    def export(self, folder: Path) -> None:
        super().export(folder)
        data = self.data
        described = self.config.model, data.classes, data.shape, data.white
        classifier.save(folder, classifier.Classifier(self.model, *described), self.agent)

    def evaluate(self, optimizer: ACTCOptimizer | None) -> float:
        indices = self.own_part(torch.arange(len(self.data.test)), optimizer)
        correct = count_correct(self.model, self.data.test, indices)
        totals, counts = zip(*self.pooled(optimizer, correct, len(indices)), strict=True)
        return sum(totals) / max(sum(counts), 1)
