"""Estimating the memory of a fine-tune from the model's configuration, before it is downloaded."""

import math
import warnings
from typing import Any, NamedTuple

import psutil
import torch

from ..._utils.announcing import show_bytes
from ..._utils.quota import LEAST_COPIES, USUAL_COPIES, host_memory
from ..config import TrainConfig
from .pretrained import is_quantized
from .tokens import USUAL_LENGTH
from .trainable import outline

_PROCESS = 0.4e9  # bytes that Python, torch and Transformers take
_PER_TRAINED = {"sgd": 12, "adamw8bit": 10.1}  # bytes, with the gradient and the state; else 16
_PER_4_BITS = 0.57  # bytes, with the scales
_USABLE = 0.9  # of the free memory
_PER_LAYER = 17  # numbers kept per token and unit of width (Korthikanti et al., 2022)
_PER_SCORE = 12  # bytes: the float32 logits, their log-softmax and a gradient


class Way(NamedTuple):
    """How a host computes a step. It does not change what the step learns."""

    micro_batch: int
    recomputes: bool  # by gradient checkpointing


class Needs(NamedTuple):
    """The bytes that one agent needs."""

    model: float  # the weights, their gradients and the optimizer's state
    host: float  # what stays in the host's memory, wherever the model is
    per_token: tuple[float, float]  # of activations, without gradient checkpointing and with it
    context: int
    more_host: float = 0  # which spares the disk, if it is free

    def batch(self, way: Way) -> float:
        tokens = max(way.micro_batch * min(self.context, USUAL_LENGTH), self.context)
        return tokens * self.per_token[way.recomputes]


def estimate(config: TrainConfig, model_config: Any, context: int, is_alone: bool) -> Needs:
    model = outline(config, model_config)
    weights, vocabulary = list(model.parameters()), model.get_input_embeddings().num_embeddings
    trained = sum(p.numel() for p in weights if p.requires_grad)
    size = 2 if config.bf16 else 4
    frozen: float = (size if config.lora else 4) * (sum(p.numel() for p in weights) - trained)
    if config.load_in_4bit or is_quantized(model_config):
        has_bytes = getattr(model_config, "quantization_config", {}).get("load_in_8bit")
        tables = {
            id(m.weight) for m in (model.get_input_embeddings(), model.get_output_embeddings())
        }
        matrices = (p for p in weights if p.dim() == 2 and not (p.requires_grad or id(p) in tables))
        frozen -= (size - (1 if has_bytes else _PER_4_BITS)) * sum(p.numel() for p in matrices)
    text = model_config.get_text_config()
    width, layers = getattr(text, "hidden_size", 0), getattr(text, "num_hidden_layers", 0)
    plain, recomputed = (
        size * width * kept + _PER_SCORE * vocabulary
        for kept in (layers * _PER_LAYER, layers + _PER_LAYER)
    )
    recomputed = recomputed if model.supports_gradient_checkpointing else plain
    copy = 0 if is_alone else 4 * trained
    host, more = _PROCESS + LEAST_COPIES * copy, (USUAL_COPIES - LEAST_COPIES) * copy
    own = frozen + _PER_TRAINED.get(config.optimizer, 16) * trained
    return Needs(own, host, (plain, recomputed), context, more)


def ways(config: TrainConfig) -> list[Way]:
    """Those that the flags allow, from the fastest to the one with the least memory.

    A small batch costs less time than computing every layer twice.
    """
    is_given = config.micro_batch or config.accumulate > 1
    sizes = [config.micro_batch or config.batch_size]
    while sizes[-1] > 1 and not is_given:  # the next size that takes more batches for a step
        sizes.append(
            min(sizes[-1] - 1, math.ceil(sizes[0] / math.ceil(1.1 * sizes[0] / sizes[-1])))
        )
    given = config.gradient_checkpointing
    return [
        Way(size, on) for on in ((False, True) if given is None else (given,)) for size in sizes
    ]


def fit(config: TrainConfig, needs: Needs, agents_here: int, may_warn: bool) -> Way:
    """The fastest way that fits the free memory, or else the smallest.

    Raises ValueError if so many agents cannot fit this host, however little else runs on it.
    """
    every, free = ways(config), min(psutil.virtual_memory().available, host_memory())
    least = needs.model + needs.batch(every[-1])
    on_host = needs.host + least
    room = _USABLE * free / agents_here - needs.host - needs.more_host
    if config.device in ("auto", "cuda") and torch.cuda.is_available():
        count, on_host = torch.cuda.device_count(), needs.host
        smallest = min(torch.cuda.get_device_properties(k).total_memory for k in range(count))
        sharing = -(-agents_here // count)
        _check(config, least, sharing, smallest, "the GPU")
        room = _USABLE * smallest / sharing  # if others use it too, the first step shows that
    _check(config, on_host, agents_here, host_memory(), "this host")
    if may_warn and agents_here * on_host > free:
        warnings.warn(
            f"Training {config.model} needs about {show_bytes(agents_here * on_host)}, and only "
            f"{show_bytes(free)} is free. Close other programs. {advice(config, agents_here)}",
            RuntimeWarning,
            stacklevel=2,
        )
    fitting = (way for way in every if needs.model + needs.batch(way) <= room)
    return next(fitting, min(every, key=needs.batch))


def _check(config: TrainConfig, each: float, agents: int, limit: float, where: str) -> None:
    if agents * each > limit:
        needed = f"{show_bytes(agents * each)} of memory" + f" for {agents} agents" * (agents > 1)
        raise ValueError(
            f"Training {config.model} needs about {needed}, and {where} has "
            f"{show_bytes(limit)}. {advice(config, agents)}"
        )


def advice(config: TrainConfig, agents: int = 1) -> str:
    helping = {
        "fewer agents on this host": agents > 1,
        "--lora": not (config.lora or config.from_scratch),
        "--load-in-4bit": config.lora and not config.load_in_4bit,
        "--optimizer adamw8bit": config.optimizer == "adamw" and not config.lora,
        "--bf16": not config.bf16,
        "--gradient-checkpointing": config.gradient_checkpointing is False,
        "a smaller --micro-batch": ways(config)[-1].micro_batch > 1,
        "a shorter --context": True,
    }
    return f"Try {', '.join(way for way, helps in helping.items() if helps)}, or a smaller model."
