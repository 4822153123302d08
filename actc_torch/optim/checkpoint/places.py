"""Finding a model's tensors in a saved shared model, which is one flat buffer for each type."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils.archive import in_memory

#: For a name in the model's state dict: the number of its buffer, and its first entry there.
Places = dict[str, tuple[int, int]]


def places_of(exchanged: Sequence[Tensor], weights: Mapping[str, Any]) -> Places:
    """For the tensors that an optimizer exchanges, in their order. A tied one has several names."""
    names = defaultdict(list)
    for name, value in weights.items():
        if type(value) in (Tensor, torch.nn.Parameter) and value.layout == torch.strided:
            names[value.data_ptr(), value.shape].append(name)
    wide = [each.real.dtype == torch.float64 for each in exchanged]
    places, filled = Places(), Counter[int]()
    for tensor, is_wide in zip(exchanged, wide, strict=True):
        buffer = int(is_wide and not all(wide))
        places |= dict.fromkeys(names[tensor.data_ptr(), tensor.shape], (buffer, filled[buffer]))
        filled[buffer] += tensor.numel() * (1 + tensor.is_complex())
    return places


def values_at(places: Places, buffers: Sequence[Any], like: Mapping[str, Any]) -> dict[str, Tensor]:
    """With the shapes and types of those in `like`. Both may still be in their file."""
    flat = {number: in_memory(buffers[number]) for number in {k for k, _ in places.values()}}
    found = {}
    for name, (number, start) in places.items():
        shape, dtype = like[name].shape, like[name].dtype
        values = flat[number][start : start + shape.numel() * (1 + dtype.is_complex)]
        values = torch.complex(values[::2], values[1::2]) if dtype.is_complex else values
        found[name] = values.view(shape).to(dtype)
    return found
