"""Helpers for tensors that need special care: FSDP2 shards, wrapper subclasses and aliases."""

import itertools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from .._utils.devices import moved


def is_shard(tensor: Tensor) -> bool:
    """Whether `tensor` is a DTensor, as FSDP2 makes.

    This avoids `isinstance`, because importing DTensor takes a second.
    """
    return type(tensor) not in (Tensor, nn.Parameter) and hasattr(tensor, "device_mesh")


def local(tensor: Tensor) -> Tensor:
    """Return this process's shard of a DTensor, with no copy, or any other tensor unchanged."""
    return tensor._local_tensor if is_shard(tensor) else tensor  # type: ignore[attr-defined]


def are_ordinary(tensors: Iterable[Tensor]) -> bool:
    """Whether none is of a subclass, such as a shard. It makes no Python call for each."""
    return set(map(type, tensors)) <= {Tensor, nn.Parameter}


def pointers(tensors: Sequence[Tensor]) -> list[int]:
    """Where this process's part of each tensor lies."""
    if are_ordinary(tensors):
        return list(map(Tensor.data_ptr, tensors))
    return [local(tensor).data_ptr() for tensor in tensors]


def has_plain_values(tensor: Tensor) -> bool:
    """Whether this process's part of `tensor` is an ordinary dense array with real storage."""
    if nn.parameter.is_lazy(tensor) or (held := local(tensor)).layout != torch.strided:
        return False
    return not (held.is_meta or held.is_quantized or _is_wrapper(held))


def _is_wrapper(tensor: Tensor) -> bool:
    if type(tensor) in (Tensor, nn.Parameter) or not tensor.numel():
        return False
    try:
        return hasattr(tensor, "__tensor_flatten__") or not tensor.data_ptr()
    except RuntimeError:
        return True


def plain_parts(name: str, tensor: Tensor) -> dict[str, Tensor]:
    """The dense arrays that store `tensor`, such as a quantized weight's codes and scales."""
    if has_plain_values(tensor):
        return {name: local(tensor)}
    if nn.parameter.is_lazy(tensor) or not hasattr(held := local(tensor), "__tensor_flatten__"):
        return {}
    inner = {key: getattr(held, key) for key in held.__tensor_flatten__()[0]}
    parts = (plain_parts(f"{name}.{key}", v) for key, v in inner.items() if isinstance(v, Tensor))
    return {key: part for each in parts for key, part in each.items()}


def is_clone(value: object, tensor: Tensor) -> bool:
    """Whether `value` is a tensor equal to `tensor`. A tensor of all zeros never counts."""
    if not isinstance(value, Tensor) or value.shape != tensor.shape:
        return False
    held = local(tensor)
    return bool(held.any()) and torch.equal(moved(local(value), held.device, held.dtype), held)


def distinct(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Validate the tensors, and drop the empty ones and those that alias an earlier one."""
    found: dict[tuple, Tensor] = {}
    for tensor in tensors:
        _check(tensor)
        if (held := local(tensor)).numel():
            key = held.device, held.data_ptr(), held.dtype, held.numel()
            found.setdefault((*key, None if held.is_contiguous() else held.stride()), tensor)
    return list(found.values())


def _check(tensor: Tensor) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"Expected tensors, not {type(tensor).__name__}.")
    if nn.parameter.is_lazy(tensor):
        raise ValueError("A lazy module has no shape yet. Run one batch through it first.")
    if tensor.layout != torch.strided or local(tensor).is_meta:
        raise TypeError("Sparse and meta tensors cannot be exchanged. Use dense ones.")
    if _is_wrapper(local(tensor)):
        raise TypeError(
            f"A {type(local(tensor)).__name__} wraps other tensors, so its values cannot be "
            "exchanged. Train plain tensors, or freeze it and train an adapter."
        )
    if not (tensor.is_floating_point() or tensor.is_complex()):
        raise TypeError(f"Only floating-point tensors can be mixed, not {tensor.dtype}.")


def check_apart(tensors: Iterable[Tensor]) -> None:
    """Raise if two `distinct` tensors overlap in memory: a round would update the overlap twice."""
    held = [tensor for tensor in map(local, tensors) if tensor.is_contiguous()]
    spans = sorted((str(t.device), t.data_ptr(), t.data_ptr() + t.nbytes) for t in held)
    for (device, _, end), (next_device, start, _) in itertools.pairwise(spans):
        if device == next_device and start < end:
            raise ValueError(
                "Two trained tensors overlap in memory, as a flat buffer and a slice of it do. "
                "Give the optimizer the buffer or its slices, not both."
            )
