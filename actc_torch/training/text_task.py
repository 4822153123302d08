"""The language modelling task of `actc train --text`."""

import functools
import math
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..optim.optimizer import ACTCOptimizer
from . import gpt
from .config import TrainConfig, path_for
from .corpus import Corpus
from .task import TOKENS_PER_PARAMETER, Task, optimizer_for

_VALIDATION_BYTES, _SAMPLE_BYTES = 2**16, 200


class TextTask(Task):
    """One agent's view of a text corpus, with a GPT that is scored by its validation loss."""

    score_tag, unit, max_gradient_norm = "validation/loss", "byte", gpt.MAX_GRADIENT_NORM
    model: gpt.GPT

    def __init__(self, config: TrainConfig, agent: int, agents: int) -> None:
        super().__init__(config, agent, agents)
        assert config.text is not None
        size, path = gpt.parse_size(config.model), path_for(config.text, agent)
        self.corpus = Corpus(path, size.context, *config.reading)
        self.name, self.examples = path.resolve().name, self.corpus.trainable
        self.digest = self.corpus.digest
        self.settings = {"--model": f"gpt:{size.width},{size.layers},{size.heads},{size.context}"}
        torch.manual_seed(config.seed)
        self.model = gpt.GPT(size)
        self.model.recomputes = bool(config.gradient_checkpointing)
        self.width, self.context = size.width, size.context

    def start_recomputing(self) -> bool:
        was_on, self.model.recomputes = self.model.recomputes, True
        return not was_on

    def make_optimizer(self) -> torch.optim.Optimizer:
        return optimizer_for(self, gpt.decay_groups(self.model), gpt.BETAS)

    def default_steps(self, per_epoch: float) -> int:
        """Derive the step count from the model's size, since an epoch of text has any length."""
        wanted = TOKENS_PER_PARAMETER * sum(p.numel() for p in self.model.parameters())
        per_step = self.founders * self.config.step_size * self.model.size.context
        return max(1000, wanted // per_step)

    def schedule(self, step: int, total: int) -> float:
        return gpt.warm_up_and_decay(step, total)

    def losses(self, step: int, size: int) -> Iterator[Tensor]:
        first, usual, seed = self.position(step)
        windows = self.resized(functools.partial(self.corpus.batch, first, usual), seed, size)
        self.tokens += size * self.model.size.context
        for part, share in self.batches(windows):
            yield share * self._loss(part)

    def _loss(self, windows: Tensor) -> Tensor:
        with self.precision():
            return self.model.loss(windows.to(self.device))

    @torch.no_grad()
    def evaluate(self, optimizer: ACTCOptimizer | None) -> float:
        """Collective: the validation loss, in nats per byte."""
        held_out = self.corpus.validation(math.ceil(_VALIDATION_BYTES / self.model.size.context))
        windows = self.own_part(held_out, optimizer)
        parts = windows.split(self.micro_batch) if len(windows) else ()
        total = sum(self._loss(part).item() * len(part) for part in parts)
        return self.pooled_loss(optimizer, total, len(windows))

    def illustrate(self, charts: Any, step: int) -> None:
        text = self.model.sample(length=_SAMPLE_BYTES, seed=self.config.seed)
        charts.add_text("sample", textwrap.indent(text, "    "), step)  # indent escapes Markdown

    @property
    def description(self) -> dict[str, Any]:
        return {"name": self.settings["--model"]}

    def export(self, folder: Path) -> None:
        super().export(folder)
        own = folder / f"model-{self.agent}.gpt"
        gpt.save(own, self.model)
        own.replace(folder / gpt.FILE)
