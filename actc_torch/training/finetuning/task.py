"""The fine-tuning task of `actc train --model NAME --text PATH`."""

import math
import os
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._utils.hashing import fingerprint
from ...optim.optimizer import ACTCOptimizer
from .. import gpt
from ..config import TrainConfig, path_for
from ..task import Task, optimizer_for, pick_device
from . import memory, pretrained
from .packing import Batch, keeps_examples_apart
from .preparation import Preparation
from .tokens import IGNORED, describe_tokenizer

_VALIDATION_TOKENS, _FEWEST_VALIDATION_EXAMPLES, _SAMPLE_TOKENS = 2**14, 32, 40
_EPOCHS, _MOST_STEPS = 3, 1000  # unless one epoch takes more


class FineTuningTask(Task):
    """One agent's data, with a model of Transformers that is scored by its validation loss."""

    score_tag, unit, max_gradient_norm = "validation/loss", "token", 1.0
    model: Any

    def __init__(self, config: TrainConfig, agent: int, agents: int) -> None:
        super().__init__(config, agent, agents)
        assert config.text is not None
        here, device = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), pick_device(config.device)
        self._prepared = prepared = Preparation(config, here, agents == 1)
        self._tokenizer, self._data = prepared.tokenizer, prepared.tokens(agent)
        summary = self._data.summary
        way = prepared.plan_memory(summary.longest)
        self.name = path_for(config.text, agent).resolve().name
        self.examples, self.digest = self._data.order.trainable, summary.digest
        # A quantized base has a loss of its own, which must not be pooled with another's.
        self.held_out_digest = f"{summary.digest} in 4 bits" * config.load_in_4bit
        self.has_chats, self.remarks = summary.has_chats, summary.remarks
        self.context = (
            summary.tokens // summary.examples if self.has_chats else prepared.contexts.text
        )
        self.settings = {
            "tokenizer": describe_tokenizer(self._tokenizer),
            "chat template": fingerprint(self._tokenizer.chat_template),
        }
        self.model, self.base = prepared.model(device).to(device), prepared.base
        if config.from_scratch:
            self.width = self.model.get_input_embeddings().embedding_dim
        prepared.set_stops(self.model, has_chats=False)
        self._take(way)
        if self.has_chats and keeps_examples_apart(self.model):
            self._data.longest_row = prepared.longest

    def _take(self, way: memory.Way) -> None:
        config, self._recomputes = self.config, False
        if way.recomputes and not self.start_recomputing() and config.gradient_checkpointing:
            raise ValueError(f"{config.model} has no gradient checkpointing. Drop that flag.")
        if way != memory.ways(config)[0]:
            also = ", and gradient checkpointing" * self._recomputes
            self.remarks = [
                *self.remarks,
                f"To fit its memory, this host takes a micro-batch of {way.micro_batch}{also}.",
            ]
        self.micro_batch = way.micro_batch

    def start_recomputing(self) -> bool:
        if self._recomputes or not self.model.supports_gradient_checkpointing:
            return False
        self.model.activation_checkpointing_enable()
        self._recomputes = True
        return True

    def expect_chats(self) -> None:
        self.has_chats = True
        self._prepared.set_stops(self.model, has_chats=True)

    @property
    def description(self) -> dict[str, Any]:
        config, local = self.config, Path(self.config.model).expanduser()
        name = str(local.resolve()) if local.is_dir() else config.model
        flags = {flag: getattr(config, flag) for flag in ("bf16", "load_in_4bit", "from_scratch")}
        return {"name": name, "has_chats": self.has_chats, **flags}

    def make_optimizer(self) -> torch.optim.Optimizer:
        betas = gpt.BETAS if self.config.from_scratch else (0.9, 0.999)
        return optimizer_for(self, gpt.decay_groups(self.model), betas)

    def checkpointed(self) -> nn.Module:
        return self._prepared.checkpointed(self.model)

    def has_base(self, saved: Any) -> bool:
        return self._prepared.has_base(saved, self.model)

    def default_steps(self, per_epoch: float) -> int:
        if self.config.from_scratch:
            per_step = self.founders * self.config.step_size * self.context
            return math.ceil(self._prepared.usual_tokens / per_step)
        return math.ceil(max(per_epoch, min(_EPOCHS * per_epoch, _MOST_STEPS)))

    def schedule(self, step: int, total: int) -> float:
        return gpt.warm_up_and_decay(step, total, parts=5 if self.config.from_scratch else 10)

    def losses(self, step: int, size: int) -> Iterator[Tensor]:
        first, usual, seed = self.position(step)
        chosen = self.resized(
            lambda seed: torch.tensor(self._data.order.training(first, usual, seed)), seed, size
        )
        batches = self._data.batches(chosen.tolist(), self.micro_batch)
        learnt = sum(int((each.targets != IGNORED).sum()) for each in batches)
        for batch in batches:
            self.tokens += batch.inputs.numel()
            yield self.token_losses(batch).sum() / learnt

    def token_losses(self, batch: Batch) -> Tensor:
        """It is 0 for a token that is not learnt."""
        given = {"input_ids": batch.inputs, "position_ids": batch.positions}
        inputs = {name: each.to(self.device) for name, each in given.items() if each is not None}
        with self.precision():
            logits = self.model(**inputs, use_cache=False).logits
        targets = batch.targets.to(self.device).flatten()
        return F.cross_entropy(logits.flatten(0, 1).float(), targets, reduction="none")

    def explain_memory(self) -> str:
        return memory.advice(self.config)

    @torch.no_grad()
    def evaluate(self, optimizer: ACTCOptimizer | None) -> float:
        """Collective: the validation loss, in nats per token that is learnt."""
        summary = self._data.summary
        limit = max(
            _VALIDATION_TOKENS * summary.examples // summary.tokens, _FEWEST_VALIDATION_EXAMPLES
        )
        chosen = self.own_part(torch.tensor(self._data.order.validation(limit)), optimizer)
        total, count = 0.0, 0
        try:
            self.model.eval()
            for batch in self._data.batches(chosen.tolist(), self.micro_batch):
                total += self.token_losses(batch).sum().item()
                count += int((batch.targets != IGNORED).sum())
        finally:
            self.model.train()
        return self.pooled_loss(optimizer, total, count)

    def illustrate(self, charts: Any, step: int) -> None:
        model = pretrained.Pretrained(self.model.eval(), self._tokenizer)
        text = model.sample("Hello!" * self.has_chats, _SAMPLE_TOKENS, chat=self.has_chats)
        self.model.train()
        charts.add_text("sample", textwrap.indent(text, "    "), step)

    def export(self, folder: Path) -> None:
        model, prepared = self.model, self._prepared
        if prepared.is_quantized:  # merging into 4 bits would round the adapters away
            model = prepared.model(is_plain=True)
            prepared.checkpointed(model).load_state_dict(self.checkpointed().state_dict())
            prepared.set_stops(model, self.has_chats)
        pretrained.export(folder, model, self._tokenizer, self.agent)
