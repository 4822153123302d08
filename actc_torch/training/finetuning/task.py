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
from ...cluster.copying import listing
from ...optim.optimizer import ACTCOptimizer
from .. import gpt
from ..config import TrainConfig, path_for
from ..task import Task, optimizer_for
from . import hub, memory, pretrained
from .chats import ChatTokenizer
from .tokens import IGNORED, Contexts, Tokens, describe_tokenizer
from .trainable import make_trainable, resumes_whole

_CONTEXTS = (256, 2**17)  # of a text and of a chat, unless the model reads less
_VALIDATION_TOKENS, _FEWEST_VALIDATION_EXAMPLES, _SAMPLE_TOKENS = 2**14, 32, 40
_EPOCHS, _MOST_STEPS = 3, 1000  # unless one epoch takes more


class Preparation:
    """What a host needs before it meets the others. Anything that is wrong raises ValueError."""

    def __init__(self, config: TrainConfig, agents_here: int, is_alone: bool) -> None:
        self._config, name = config, config.model
        self._agents_here, self._is_alone = agents_here, is_alone
        self._folder = hub.find_settings(name)
        self._model_config = pretrained.load_config(name, self._folder)
        self.tokenizer = pretrained.load_tokenizer(name, self._folder)
        longest = pretrained.longest_context(self._model_config) or math.inf
        if config.context and config.context > longest:
            raise ValueError(f"{name} reads at most {longest} tokens. Give a shorter --context.")
        text, chat = (config.context or int(min(n, longest)) for n in _CONTEXTS)
        self._contexts = Contexts(text, chat, is_chosen=bool(config.context))
        self.stops = pretrained.stop_tokens(self._folder, self._model_config, self.tokenizer)

    def check_memory(self, length: int = 1, may_warn: bool = False) -> None:
        """For examples of that `length`. Without one, it checks that the model alone fits."""
        needs = memory.estimate(self._config, self._model_config, length, self._is_alone)
        memory.check_fit(self._config, needs, self._agents_here, may_warn)

    def tokens(self, agent: int) -> Tokens:
        config = self._config
        assert config.text is not None
        path, template = path_for(config.text, agent), self.tokenizer.chat_template
        tokens = Tokens(path, config.reading, self.tokenizer, self.stops, self._contexts)
        self.tokenizer.chat_template = template  # the next path's cache must not depend on this one
        rows = getattr(self._model_config.get_text_config(), "vocab_size", math.inf)
        if tokens.summary.highest >= rows:
            raise ValueError(
                f"The tokenizer of {config.model} gives the token {tokens.summary.highest}, and "
                f"the model has only {rows}. Use the tokenizer that belongs to the model."
            )
        return tokens

    def model(self) -> Any:
        config = self._config
        # Trained weights stay in float32, which would else round their small steps away.
        dtype = torch.bfloat16 if config.lora and config.bf16 else torch.float32
        model = pretrained.load_model(config.model, self._folder, self._model_config, dtype)
        if config.gradient_checkpointing:
            if not model.supports_gradient_checkpointing:
                raise ValueError(f"{config.model} has no gradient checkpointing. Drop that flag.")
            model.activation_checkpointing_enable()
        is_whole = resumes_whole(config, self._model_config)
        torch.manual_seed(config.seed)  # all agents then start with the same adapters
        return make_trainable(model, config, is_whole).train()


def set_stops(model: Any, tokenizer: Any, stops: list[int], has_chats: bool) -> None:
    """Make `generate` stop where a text or an answer ends, also once the model is saved."""
    more = ChatTokenizer(tokenizer, stops).new_stops if has_chats else []
    known = dict.fromkeys([*stops, tokenizer.eos_token_id, *more])
    ends = [token for token in known if token is not None]
    model.generation_config.eos_token_id = ends[0] if len(ends) == 1 else ends or None


def checkpointed(model: nn.Module, config: TrainConfig) -> tuple[nn.Module, Any]:
    """Under LoRA a checkpoint has the adapters, and only a hash of the frozen weights."""
    if not config.lora:
        return model, None
    named = dict(model.named_parameters())
    frozen = {name: p for name, p in named.items() if not p.requires_grad}
    adapters = nn.ParameterList(p for p in named.values() if p.requires_grad)
    return adapters, fingerprint(listing(frozen, is_quick=True))


class FineTuningTask(Task):
    """One agent's data, with a pretrained model that is scored by its validation loss."""

    score_tag, unit, max_gradient_norm = "validation/loss", "token", 1.0
    model: Any

    def __init__(self, config: TrainConfig, agent: int, agents: int) -> None:
        super().__init__(config, agent, agents)
        assert config.text is not None
        here = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        prepared = Preparation(config, here, agents == 1)
        self._tokenizer, self._data = prepared.tokenizer, prepared.tokens(agent)
        summary = self._data.summary
        prepared.check_memory(summary.longest)
        self.name = path_for(config.text, agent).resolve().name
        self.examples, self.digest = self._data.order.trainable, summary.digest
        self.has_chats, self.remarks = summary.has_chats, summary.remarks
        self.settings = {
            "tokenizer": describe_tokenizer(self._tokenizer),
            "chat template": fingerprint(self._tokenizer.chat_template),
        }
        self.model, self._stops = prepared.model(), prepared.stops
        set_stops(self.model, self._tokenizer, self._stops, has_chats=False)

    def expect_chats(self) -> None:
        self.has_chats = True
        set_stops(self.model, self._tokenizer, self._stops, has_chats=True)

    @property
    def description(self) -> dict[str, Any]:
        config, local = self.config, Path(self.config.model).expanduser()
        name = str(local.resolve()) if local.is_dir() else config.model
        return {"name": name, "bf16": config.bf16, "has_chats": self.has_chats}

    def make_optimizer(self) -> torch.optim.Optimizer:
        return optimizer_for(self.config, gpt.decay_groups(self.model))

    def checkpointed(self) -> tuple[nn.Module, Any]:
        return checkpointed(self.model, self.config)

    def default_steps(self, per_epoch: float) -> int:
        return math.ceil(max(per_epoch, min(_EPOCHS * per_epoch, _MOST_STEPS)))

    def schedule(self, step: int, total: int) -> float:
        return gpt.warm_up_and_decay(step, total, parts=10)

    def losses(self, step: int, size: int) -> Iterator[Tensor]:
        first, usual, seed = self.position(step)
        chosen = self.resized(
            lambda seed: torch.tensor(self._data.order.training(first, usual, seed)), seed, size
        )
        batches = self._data.batches(chosen.tolist(), self.config.batch_size)
        learnt = sum(int((targets != IGNORED).sum()) for _, targets in batches)
        for inputs, targets in batches:
            self.tokens += inputs.numel()
            yield self._summed_loss(inputs, targets) / learnt

    def _summed_loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        with self.precision():
            logits = self.model(input_ids=inputs.to(self.device), use_cache=False).logits
        targets = targets.to(self.device).flatten()
        return F.cross_entropy(logits.flatten(0, 1).float(), targets, reduction="sum")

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
        self.model.eval()
        for inputs, targets in self._data.batches(chosen.tolist(), self.config.batch_size):
            total += self._summed_loss(inputs, targets).item()
            count += int((targets != IGNORED).sum())
        self.model.train()
        return self.pooled_loss(optimizer, total, count)

    def illustrate(self, charts: Any, step: int) -> None:
        model = pretrained.Pretrained(self.model.eval(), self._tokenizer)
        text = model.sample("Hello!" * self.has_chats, _SAMPLE_TOKENS, chat=self.has_chats)
        self.model.train()
        charts.add_text("sample", textwrap.indent(text, "    "), step)

    def export(self, folder: Path) -> None:
        pretrained.export(folder, self.model, self._tokenizer, self.agent)
