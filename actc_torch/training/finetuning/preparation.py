"""What a host needs before it meets the others: the model of Transformers, and its tokens."""

import functools
import math
from typing import Any

import torch
from torch import nn

from ..._utils.hashing import fingerprint
from ...cluster.copying import listing
from ..config import TrainConfig, path_for
from ..task import TOKENS_PER_PARAMETER
from . import hub, memory, pretrained
from .chats import ChatTokenizer
from .scratch import PortableRandomness
from .tokens import Contexts, Tokens
from .trainable import make_trainable, outline, resumes_whole, untrained

# Of a text, of a text in a pretraining, and of a chat, unless the model reads less.
_TEXT, _PRETRAINING, _CHAT = 256, 1024, 2**17
_ALWAYS_READ, _WITH_HELD_OUT = 2**27, 1.06  # tokens of a pretraining's data, and a factor on them


class Preparation:
    """Anything that is wrong raises ValueError."""

    def __init__(self, config: TrainConfig, agents_here: int, is_alone: bool) -> None:
        self._config, name = config, config.model
        self._agents_here, self._is_alone = agents_here, is_alone
        self._folder = hub.find_settings(name)
        self._model_config = model_config = pretrained.load_config(name, self._folder)
        is_stored_so = pretrained.is_quantized(model_config) and not config.from_scratch
        if is_stored_so and not config.lora:
            raise ValueError(f"{name} is quantized, so only adapters can be trained. Add --lora.")
        self.is_quantized = is_stored_so or config.load_in_4bit
        self.tokenizer = pretrained.load_tokenizer(name, self._folder)
        self.longest = longest = pretrained.longest_context(model_config) or math.inf
        if config.context and config.context > longest:
            raise ValueError(f"{name} reads at most {longest} tokens. Give a shorter --context.")
        usual = _PRETRAINING if config.from_scratch else _TEXT, _CHAT
        text, chat = (config.context or int(min(n, longest)) for n in usual)
        self.contexts = Contexts(text, chat, is_chosen=bool(config.context))
        self.stops = pretrained.stop_tokens(self._folder, model_config, self.tokenizer)

    def plan_memory(self, length: int = 1, may_warn: bool = False) -> memory.Way:
        """For examples of that `length`. Without one, it checks that the model alone fits."""
        needs = memory.estimate(self._config, self._model_config, length, self._is_alone)
        return memory.fit(self._config, needs, self._agents_here, may_warn)

    @functools.cached_property
    def usual_tokens(self) -> int:
        """Of a pretraining."""
        weights = outline(self._config, self._model_config).parameters()
        return TOKENS_PER_PARAMETER * sum(p.numel() for p in weights if p.requires_grad)

    def tokens(self, agent: int) -> Tokens:
        config, limit = self._config, None
        assert config.text is not None
        if config.from_scratch and not (config.steps or config.epochs):
            limit = max(int(_WITH_HELD_OUT * (config.tokens or self.usual_tokens)), _ALWAYS_READ)
        path, template = path_for(config.text, agent), self.tokenizer.chat_template
        tokens = Tokens(path, config.reading, self.tokenizer, self.stops, self.contexts, limit)
        self.tokenizer.chat_template = template  # the next path's cache must not depend on this one
        rows = getattr(self._model_config.get_text_config(), "vocab_size", math.inf)
        if tokens.summary.highest >= rows:
            raise ValueError(
                f"The tokenizer of {config.model} gives the token {tokens.summary.highest}, and "
                f"the model has only {rows}. Use the tokenizer that belongs to the model."
            )
        return tokens

    @functools.cached_property
    def base(self) -> str:
        """Under LoRA, a hash of the frozen weights. It is the same however a host holds them."""
        config = self._config
        return pretrained.describe_weights(config.model, self._folder) if config.lora else ""

    def has_base(self, saved: Any, model: nn.Module) -> bool:
        """Release 0.1 saved a hash of the weights as the `model` held them."""
        frozen = {name: p for name, p in model.named_parameters() if not p.requires_grad}
        is_same = saved == (self.base or None)
        return is_same or bool(self.base and saved == fingerprint(listing(frozen, is_quick=True)))

    def checked_model(self) -> Any:
        """As an outline, where building it would take long and show no further fault."""
        if not (self._config.from_scratch or self.is_quantized):
            return self.model()
        _ = self.base  # which downloads and reads all weights
        return outline(self._config, self._model_config)

    def model(self, device: torch.device | None = None, is_plain: bool = False) -> Any:
        """If it `is_plain`, no weight is quantized, so that adapters can be merged into it."""
        config, model_config = self._config, self._model_config
        if config.from_scratch:
            torch.manual_seed(config.seed)
            with PortableRandomness(config.seed), pretrained.quietly():
                return make_trainable(untrained(model_config), config).train()
        # Trained weights stay in float32, which would else round their small steps away.
        is_narrow = config.lora and (config.bf16 or (is_plain and self.is_quantized))
        dtype, in_4_bits = torch.bfloat16 if is_narrow else torch.float32, config.load_in_4bit
        held = dtype, in_4_bits and not is_plain, device
        model = pretrained.load_model(config.model, self._folder, model_config, *held)
        if is_plain and pretrained.is_quantized(model_config):
            with pretrained.quietly():
                model = model.dequantize(dtype)
        is_whole = resumes_whole(config, model_config)
        torch.manual_seed(config.seed)  # all agents then start with the same adapters
        return make_trainable(model, config, is_whole).train()

    def set_stops(self, model: Any, has_chats: bool) -> None:
        """Make `generate` stop where a text or an answer ends, also once the model is saved."""
        more = ChatTokenizer(self.tokenizer, self.stops).new_stops if has_chats else []
        known = dict.fromkeys([*self.stops, self.tokenizer.eos_token_id, *more])
        ends = [token for token in known if token is not None]
        model.generation_config.eos_token_id = ends[0] if len(ends) == 1 else ends or None

    def checkpointed(self, model: nn.Module) -> nn.Module:
        """Under LoRA a checkpoint has only the adapters."""
        if not self._config.lora:
            return model
        return nn.ParameterList(p for p in model.parameters() if p.requires_grad)
