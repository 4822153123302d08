"""Choosing the weights that a fine-tune trains: the language model's, or adapters on them."""

import re
from pathlib import Path
from typing import Any

from torch import nn

from ..._utils.extras import require
from ..config import TrainConfig
from . import hub

_MAMBA = re.compile("Mamba|Mixer")
_READ_DIRECTLY = ("dt_proj", "x_proj", "out_proj")


def make_trainable(model: Any, config: TrainConfig) -> Any:
    """It also takes a model on the meta device, which shows what will be trained."""
    _freeze_other_senses(model)
    return _with_adapters(model, config) if config.lora else model


def _freeze_other_senses(model: Any) -> None:
    """Text never reaches the tower of a model that also sees or hears, as Gemma 3 does."""
    if model.config.get_text_config() is not model.config:
        model.requires_grad_(False)
        for part in (
            model.get_decoder(),
            model.get_input_embeddings(),
            model.get_output_embeddings(),
        ):
            if part is not None:
                part.requires_grad_(True)


def _is_left_out(model: Any, name: str) -> bool:
    """A Mamba block reads these layers' weights itself, which would bypass an adapter."""
    parent, _, own = name.rpartition(".")
    is_mamba = own in _READ_DIRECTLY and _MAMBA.search(type(model.get_submodule(parent)).__name__)
    return bool(is_mamba) or not model.get_submodule(name).weight.requires_grad


def _with_adapters(model: Any, config: TrainConfig) -> Any:
    peft, rank = require("peft", hub.EXTRA), config.lora or 0
    transposed = [name for name, each in model.named_modules() if type(each).__name__ == "Conv1D"]
    linear = transposed + [
        name for name, each in model.named_modules() if isinstance(each, nn.Linear)
    ]
    settings = peft.LoraConfig(
        r=rank, lora_alpha=2 * rank, target_modules="all-linear",
        exclude_modules=[name for name in linear if _is_left_out(model, name)] or None,
        fan_in_fan_out=bool(transposed), task_type="CAUSAL_LM",
    )  # fmt: skip
    local = Path(config.model).expanduser()
    model.name_or_path = str(local.resolve()) if local.is_dir() else config.model
    try:
        return peft.get_peft_model(model, settings)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise ValueError(
            f"PEFT cannot put adapters on {config.model} ({error!s:.300}). Drop --lora."
        ) from None
