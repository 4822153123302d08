"""Choosing the weights that a fine-tune trains: the language model's, or adapters on them."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..._utils import archive
from ..._utils.extras import require
from ...optim.checkpoint.folder import Folder
from ..config import TrainConfig
from ..run_folder import numbered_run
from . import hub
from .pretrained import quietly, transformers

_MAMBA = re.compile("Mamba|Mixer")
_READ_DIRECTLY = ("dt_proj", "x_proj", "out_proj")


def make_trainable(model: Any, config: TrainConfig, is_whole: bool = False) -> Any:
    """Unless it `is_whole`, only what the loss of a text reaches is trained."""
    if not is_whole:
        _freeze_other_senses(model)
    return _with_adapters(model, config, is_whole) if config.lora else model


def outline(config: TrainConfig, model_config: Any) -> Any:
    """The model as it will be trained, on the meta device."""
    with torch.device("meta"), quietly():
        kind = transformers().AutoModelForCausalLM
        return make_trainable(kind.from_config(model_config, trust_remote_code=False), config)


def resumes_whole(config: TrainConfig, model_config: Any) -> bool:
    """Whether the run to resume trains more than that, as one that release 0.1 began may."""
    folder = (config.out or numbered_run(config, latest=True)) / "checkpoints"
    for file in Folder(folder).files() if config.resume else ():
        if file.ancestry:
            trained = [p for p in outline(config, model_config).parameters() if p.requires_grad]
            return _count_trained(file.path) > len(trained)
    return False


def _count_trained(checkpoint: Path) -> int:
    fields = archive.read_lazily(checkpoint, is_checked=False)
    optimizer = fields.get("optimizer") or fields["optimizers"][0]
    return sum(len(group["params"]) for group in optimizer["param_groups"])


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


def _with_adapters(model: Any, config: TrainConfig, is_whole: bool) -> Any:
    peft, rank = require("peft", hub.EXTRA), config.lora or 0
    transposed = [name for name, each in model.named_modules() if type(each).__name__ == "Conv1D"]
    linear = transposed + [
        name for name, each in model.named_modules() if isinstance(each, nn.Linear)
    ]
    settings = peft.LoraConfig(
        r=rank, lora_alpha=2 * rank, target_modules="all-linear",
        exclude_modules=[k for k in linear if not is_whole and _is_left_out(model, k)] or None,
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
