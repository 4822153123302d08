"""FSDP2's tensors in a checkpoint: each process keeps its own shard, with where it belongs."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...parameters.kinds import is_shard, local

_TAG = "shard of"


def unwrap(value: Any) -> Any:
    if isinstance(value, Tensor) and is_shard(value):
        (placement,) = value.placements  # type: ignore[attr-defined]
        if not (placement.is_shard() or placement.is_replicate()):
            raise TypeError(f"A tensor with the placement {placement} cannot be saved.")
        along = placement.dim if placement.is_shard() else None
        return {_TAG: list(value.shape), "along": along, "values": local(value)}
    return _map(unwrap, value)


def rewrap(value: Any, mesh: Any) -> Any:
    import torch
    from torch.distributed.tensor import DTensor, Replicate, Shard

    if isinstance(value, dict) and _TAG in value:
        placement = Replicate() if value["along"] is None else Shard(value["along"])
        like = torch.empty(value[_TAG], device="meta")
        values = value["values"].to(mesh.device_type)
        return DTensor.from_local(values, mesh, [placement], shape=like.shape, stride=like.stride())
    return _map(lambda item: rewrap(item, mesh), value)


def _map(function: Any, value: Any) -> Any:
    if isinstance(value, Mapping):
        mapped: Any = copy.copy(value)  # with its type, and a state dict's metadata
        for key, item in value.items():
            mapped[key] = function(item)
        return mapped
    return list(map(function, value)) if isinstance(value, list) else value
