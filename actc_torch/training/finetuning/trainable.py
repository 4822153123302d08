"""Choosing the weights that a fine-tune trains: the language model's, or adapters on them."""

import copy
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
    reached = {id(p) for part in _parts_for_text(model) for p in part.parameters()}
    for tensor in model.parameters():
        tensor.requires_grad &= is_whole or id(tensor) in reached
    if not config.lora:
        return model
    model = _with_adapters(model, config, is_whole)
    # Each host holds these in its own way, so the agents neither compare nor send them.
    held = [*model.named_parameters(), *model.named_buffers()]
    model._ddp_params_and_buffers_to_ignore = [
        name for name, each in held if not each.requires_grad
    ]
    return model


def outline(config: TrainConfig, model_config: Any) -> Any:
    """The model as it will be trained, on the meta device."""
    with torch.device("meta"), quietly():
        return make_trainable(untrained(model_config), config)


def untrained(model_config: Any) -> Any:
    """In float32, whatever type or quantization the configuration names."""
    vars(model_config := copy.deepcopy(model_config)).pop("quantization_config", None)
    kind = transformers().AutoModelForCausalLM
    return kind.from_config(model_config, dtype=torch.float32, trust_remote_code=False)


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


def _parts_for_text(model: Any) -> list[nn.Module]:
    """Text never reaches the tower of a model that also sees or hears, as Gemma 3 does."""
    if model.config.get_text_config() is model.config:
        return [model]
    parts = model.get_decoder(), model.get_input_embeddings(), model.get_output_embeddings()
    return [part for part in parts if part is not None]


def _is_left_out(model: Any, name: str, reached: set[int]) -> bool:
    """A Mamba block reads these layers' weights itself, which would bypass an adapter."""
    parent, _, own = name.rpartition(".")
    is_mamba = own in _READ_DIRECTLY and _MAMBA.search(type(model.get_submodule(parent)).__name__)
    return bool(is_mamba) or id(model.get_submodule(name)) not in reached


def _with_adapters(model: Any, config: TrainConfig, is_whole: bool) -> Any:
    peft, rank = require("peft", hub.EXTRA), config.lora or 0
    reached = {id(module) for part in _parts_for_text(model) for module in part.modules()}
    transposed = [name for name, each in model.named_modules() if type(each).__name__ == "Conv1D"]
    linear = transposed + [
        name for name, each in model.named_modules() if isinstance(each, nn.Linear)
    ]
    left_out = [name for name in linear if not is_whole and _is_left_out(model, name, reached)]
    settings = peft.LoraConfig(
        r=rank, lora_alpha=2 * rank, target_modules="all-linear",
        exclude_modules=left_out or None,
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
