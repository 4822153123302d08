"""Accelerate's gathers and reductions, such that they count every example once.

Accelerate's own take all ranks to be present, and only the last batch to hold repeats.
"""

from typing import Any

import torch
from accelerate.utils import gather_object, recursively_apply
from torch import Tensor

from .collectives import gather_json, gather_tensors, rank

_REDUCTIONS: dict[str, Any] = {"sum": torch.sum, "mean": torch.mean, "max": torch.amax}


def gather(data: Any, size: int | None = None, new: int | None = None) -> Any:
    """Of each process's batch of `size` examples, only the first `new` ones."""

    def gather_one(own: Tensor) -> Tensor:
        return torch.cat(gather_tensors(_without_repeats(torch.atleast_1d(own), size, new)))

    return recursively_apply(gather_one, data, error_on_other_type=True)


def has_only_tensors(data: Any) -> bool:
    try:
        recursively_apply(lambda own: own, data, error_on_other_type=True)
    except TypeError:
        return False
    return True


def gather_objects(objects: Any, size: int | None, new: int | None) -> list:
    by_rank = dict(gather_object([(rank(), _without_repeats(list(objects), size, new))]))
    return [each for k in sorted(by_rank) for each in by_rank[k]]


def _without_repeats(rows: Any, size: int | None, new: int | None) -> Any:
    """A value of the whole batch, such as its mean, goes only if all examples are repeats."""
    return rows[:new] if new == 0 or size in (None, len(rows)) else rows


def reduce(data: Any, reduction: str) -> Any:
    def reduce_one(own: Tensor) -> Tensor:
        return _REDUCTIONS.get(reduction, torch.sum)(torch.stack(gather_tensors(own)), 0)

    return recursively_apply(reduce_one, data, error_on_other_type=True)


def pad(data: Any, dim: int, pad_index: int, pad_first: bool) -> Any:
    def pad_one(own: Tensor) -> Tensor:
        if not -own.dim() <= dim < own.dim():
            return own
        shape = list(own.shape)
        shape[dim] = max(gather_json(own.shape[dim]).values()) - own.shape[dim]
        parts = [own, own.new_full(shape, pad_index)]
        return torch.cat(parts[::-1] if pad_first else parts, dim)

    return recursively_apply(pad_one, data, error_on_other_type=True)
