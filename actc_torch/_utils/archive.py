"""A file format for nested values and tensors that is read without pickle.

It is an uncompressed zip: `tree.json`, and the raw bytes of each tensor under `tensors/`. The zip's
CRC-32 covers every byte that is read back.
"""

import contextlib
import copy
import io
import json
import os
import struct
import zipfile
import zlib
from collections import Counter, OrderedDict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import CheckpointError
from .memory import zeros

_READ_BYTES = 2**22
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, struct.error, OSError, EOFError,
    KeyError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError,
)  # fmt: skip


def write(path: Path, value: Any) -> None:
    """Write `value` atomically: after a crash, `path` is either complete or unchanged."""
    tensors: list[Tensor] = []
    tree = json.dumps(_flatten(value, tensors, "checkpoint"))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            _write_zip(file, tree, tensors)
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


def to_bytes(value: Any) -> bytes:
    tensors, file = list[Tensor](), io.BytesIO()
    _write_zip(file, json.dumps(_flatten(value, tensors, "checkpoint")), tensors)
    return file.getvalue()


def _write_zip(file: IO[bytes], tree: str, tensors: list[Tensor]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("tree.json", tree)
        for index, tensor in enumerate(tensors):
            flat = tensor.detach().cpu().resolve_conj().contiguous().reshape(-1)
            with archive.open(f"tensors/{index}", "w", force_zip64=True) as member:
                if len(flat):
                    member.write(flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data)


class Stored:
    """A tensor that is still in its file, which stays open for as long as this object lives."""

    def __init__(self, archive: zipfile.ZipFile, node: dict[str, Any]) -> None:
        self._archive, self._name = archive, f"tensors/{node['tensor']}"
        self.dtype: torch.dtype = vars(torch)[node["dtype"]]
        self.shape = torch.Size(node["shape"])
        if archive.getinfo(self._name).file_size != self.shape.numel() * self.dtype.itemsize:
            raise ValueError(f"{self._name} has the wrong length")

    def __len__(self) -> int:
        return self.shape[0]

    def __deepcopy__(self, memo: Any) -> "Stored":
        return self

    def fits(self, tensor: Any) -> bool:
        is_plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
        is_plain = is_plain and tensor.is_contiguous() and not (tensor.is_meta or tensor.is_conj())
        return is_plain and (tensor.shape, tensor.dtype) == (self.shape, self.dtype)

    def _new(self, device: torch.device | None) -> Tensor:
        if device is None:
            return zeros(self.shape.numel(), self.dtype, torch.device("cpu")).view(self.shape)
        # torch keeps a count of steps on the CPU, and MPS has no float64.
        may_move = self.shape.numel() > 1 and self.dtype != torch.float64
        return torch.empty(self.shape, dtype=self.dtype, device=device if may_move else "cpu")

    def read(self, into: Tensor | None = None, device: torch.device | None = None) -> Tensor:
        """It takes no further memory if it `fits` `into`, which it then returns.

        A tensor for the user names its `device`. Any other counts towards the quota.
        """
        if into is None or not self.fits(into):
            into = self._new(device)
        with _blaming(self._archive.filename), self._archive.open(self._name) as member:
            flat = into.detach().view(-1)
            for part in flat.split(_READ_BYTES // flat.itemsize) if len(flat) else ():
                part.copy_(torch.frombuffer(bytearray(member.read(part.nbytes)), dtype=part.dtype))
        return into


def in_memory(value: Any, like: Any = None, device: torch.device | None = None) -> Any:
    """`value` with each `Stored` read. Tensors at the same places in `like` are read into."""
    if isinstance(value, Stored):
        return value.read(like, device)
    if isinstance(value, dict):
        filled = copy.copy(value)
        for key, item in value.items():
            filled[key] = in_memory(
                item, like.get(key) if isinstance(like, Mapping) else None, device
            )
        return filled
    if type(value) in (list, tuple):
        return type(value)(in_memory(item, None, device) for item in value)
    return value


@contextlib.contextmanager
def _blaming(source: Any) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise CheckpointError(f"{source} is truncated or corrupt ({error})") from error


def read(source: Path | IO[bytes]) -> Any:
    with _blaming(source), zipfile.ZipFile(source) as archive:
        return in_memory(_rebuild(json.loads(archive.read("tree.json")), archive))


def read_lazily(source: Path | IO[bytes], is_checked: bool = True) -> Any:
    """Like `read`, with a `Stored` for each tensor. If it `is_checked`, any damage shows now."""
    with _blaming(source):
        archive = zipfile.ZipFile(source)
        if is_checked and (damaged := archive.testzip()):
            raise ValueError(f"the checksum of {damaged} fails")
        return _rebuild(json.loads(archive.read("tree.json")), archive)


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


def _rebuild(node: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return [_rebuild(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        return Stored(archive, node)
    parts = {tag: _rebuild(content, archive) for tag, content in node.items()}
    if "array" in parts:
        return parts["array"].read().numpy()
    if "sparse" in parts:
        *arguments, coalesced = in_memory(parts["sparse"])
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
