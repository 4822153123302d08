"""Checking the arguments of `save_checkpoint` and `load_checkpoint`, and making lists of them."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from ..optimizer import ACTCOptimizer

Optimizers = ACTCOptimizer | Sequence[ACTCOptimizer]


def listed(
    model: Any, optimizer: Any, scheduler: Any
) -> tuple[nn.Module, list[ACTCOptimizer], list[Any]]:
    optimizers, schedulers = _as_list(optimizer), [] if scheduler is None else _as_list(scheduler)
    are_wrapped = optimizers and all(isinstance(each, ACTCOptimizer) for each in optimizers)
    if not (isinstance(model, nn.Module) and are_wrapped):
        raise TypeError(
            "Pass the folder, then the model, then the ACTCOptimizer or a list of them."
        )
    for each in optimizers:
        each._tracker.placement.reshard()
    # torch.compile's wrapper renames the parameters.
    return getattr(model, "_orig_mod", model), optimizers, schedulers


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
