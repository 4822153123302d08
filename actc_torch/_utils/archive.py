"""A file format for nested values and tensors that is read without pickle.

It is an uncompressed zip: `tree.json`, and the raw bytes of each tensor under `tensors/`. The zip's
CRC-32 covers every byte that is read back.
"""

import json
import os
import struct
import zipfile
import zlib
from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import CheckpointError

_DAMAGE = (
    zipfile.BadZipFile, zlib.error, struct.error, OSError, EOFError,
    KeyError, ValueError, TypeError, RuntimeError, OverflowError,
)  # fmt: skip


def write(path: Path, value: Any) -> None:
    """Write `value` atomically: after a crash, `path` is either complete or unchanged."""
    tensors: list[Tensor] = []
    tree = json.dumps(_flatten(value, tensors, "checkpoint"))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("tree.json", tree)
                for index, tensor in enumerate(tensors):
                    flat = tensor.detach().cpu().resolve_conj().contiguous().reshape(-1)
                    with archive.open(f"tensors/{index}", "w", force_zip64=True) as member:
                        if len(flat):
                            member.write(
                                flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data
                            )
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # a rename, and a new folder, last only once their folders are synced
        for folder in (path.parent, path.parent.parent):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def read(source: Path | IO[bytes]) -> Any:
    try:
        with zipfile.ZipFile(source) as archive:
            return _rebuild(json.loads(archive.read("tree.json")), archive.read)
    except _DAMAGE as error:
        raise CheckpointError(f"{source} is truncated or corrupt ({error})") from error


def _flatten(value: Any, tensors: list[Tensor], where: str) -> Any:
    """Convert `value` to JSON data, and move its tensors to the list `tensors`.

    Every JSON object is a tagged container, so that the types of keys and containers survive.
    """
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return {"array": _flatten(torch.from_numpy(value.copy()), tensors, where)}
    if isinstance(value, Tensor) and value.is_sparse:
        parts = value._indices(), value._values(), list(value.shape), value.is_coalesced()
        return {"sparse": _flatten(list(parts), tensors, where)}
    if isinstance(value, Tensor):
        tensors.append(value)
        dtype = str(value.dtype).removeprefix("torch.")
        return {"tensor": len(tensors) - 1, "dtype": dtype, "shape": list(value.shape)}
    if isinstance(value, Mapping):
        items = [_flatten([key, item], tensors, f"{where}[{key!r}]") for key, item in value.items()]
        node = {"counter" if isinstance(value, Counter) else "dict": items}
        if hasattr(value, "_metadata"):  # the versions of a model's layers
            node["metadata"] = _flatten(value._metadata, tensors, where)
        return node
    if isinstance(value, list | tuple):
        items = [_flatten(item, tensors, where) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    raise TypeError(
        f"{where} holds a {type(value).__name__}, which cannot be saved without pickle. Use "
        "tensors, arrays, numbers, strings, lists, tuples and dicts."
    )


def _rebuild(node: Any, member: Callable[[str], bytes]) -> Any:
    if isinstance(node, list):
        return [_rebuild(item, member) for item in node]
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        dtype = vars(torch)[node["dtype"]]
        if not (data := bytearray(member(f"tensors/{node['tensor']}"))):
            return torch.empty(0, dtype=dtype).reshape(node["shape"])
        return torch.frombuffer(data, dtype=dtype).reshape(node["shape"])
    parts = {tag: _rebuild(content, member) for tag, content in node.items()}
    if "array" in parts:
        return parts["array"].numpy()
    if "sparse" in parts:
        *arguments, coalesced = parts["sparse"]
        return torch.sparse_coo_tensor(*arguments, is_coalesced=coalesced, check_invariants=True)
    if "tuple" in parts:
        return tuple(parts["tuple"])
    if "counter" in parts:
        return Counter(dict(parts["counter"]))
    if "metadata" not in parts:
        return dict(parts["dict"])
    mapping: Any = OrderedDict(parts["dict"])
    mapping._metadata = parts["metadata"]
    return mapping
