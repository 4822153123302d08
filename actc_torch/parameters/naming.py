"""A model's tensors by name, so that agents need not list them in the same order."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


def names_in(model: nn.Module) -> dict[int, tuple[str, Tensor]]:
    """By `id`. A shared tensor has the first of its names, less torch.compile's prefix."""
    named = [
        (name.replace("_orig_mod.", ""), tensor)
        for listing in (model.named_parameters, model.named_buffers)
        for name, tensor in listing(remove_duplicate=False)
    ]
    return {id(each[1]): each for each in sorted(named, key=lambda each: each[0], reverse=True)}


def in_order(tensors: Iterable[Tensor], model: nn.Module | None) -> list[Tensor]:
    """Sorted by name. Those that the model does not hold come first, as they were."""
    names = names_in(model) if model is not None else {}
    return sorted(tensors, key=lambda tensor: names.get(id(tensor), ("",))[0])


def the_rest(model: nn.Module, taken: Iterable[Tensor]) -> dict[str, Tensor]:
    """The model's dense parameters and buffers that are not among `taken`."""
    skipped = set(map(id, taken))
    rest = [each for key, each in names_in(model).items() if key not in skipped]
    return {name: tensor for name, tensor in reversed(rest) if _has_plain_values(tensor)}


def _has_plain_values(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or hasattr(tensor, "device_mesh"):
        return False
    return tensor.layout == torch.strided and not (tensor.is_meta or tensor.is_quantized)
