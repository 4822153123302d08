"""A short summary of a data set, from which two hosts can tell whether they hold the same.

Each field of the examples, such as the image or the label, gets one hash over many examples. So no
example can be recovered from it.
"""

import contextlib
import hashlib
import itertools
import math
import os
import queue
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sized
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from .hashing import fingerprint
from .untouched import reachable_from, restored, seeded

#: JSON: the "size" if it is known, the "selection" that a loader makes,
#: and the "fields" after `_FEW` examples and after all that were
#: read. A field is None if it changes from one reading to the next.
Signature = dict[str, Any]

_FEW, _MANY, _LARGE = 32, 256, 2**16  # examples, and the bytes above which few of them are read
_ROUNDING = 1e-4  # processors and libraries may compute a float this differently
_GOLDEN = (math.sqrt(5) - 1) / 2


def are_same(one: Signature, other: Signature) -> bool:
    """A field that is random on either host says nothing."""
    return all(one.get(key) == other.get(key) for key in ("size", "selection")) and all(
        ours.keys() == theirs.keys()
        and all(_match(ours[name], theirs[name]) for name in ours if ours[name] and theirs[name])
        for ours, theirs in zip(one["fields"], other["fields"], strict=False)
    )


def of_indexed(dataset: Any, sampler: Any = None) -> Signature:
    """From examples all over a map-style data set. The `sampler` may select a part of it."""
    size = len(dataset) if isinstance(dataset, Sized) else None
    count = size or 1
    spread = (int(k * _GOLDEN % 1 * count) for k in range(_MANY - 1))
    every = (k % count for k in range(max(count, _FEW)))
    indices = [count - 1, *spread] if count > _MANY else list(every)
    objects, readings = reachable_from(dataset), []
    try:
        for _ in range(2 if size else 0):
            with seeded(objects), restored(objects):
                readings.append(_summaries(_head(dataset[index] for index in indices)))
    except Exception:  # it may work only in a worker, or only with its sampler's keys
        readings = []
    fields = _stable(*readings) if readings else []
    return {"size": size, "selection": _selection_of(sampler, size), "fields": fields}


def _selection_of(sampler: Any, size: int | None) -> list | None:
    """None for a sampler that covers all of the data."""
    listed = sampler if isinstance(sampler, list | range) else getattr(sampler, "indices", None)
    count, rank = length_of(sampler), getattr(sampler, "rank", None)
    if count in (None, size):
        return None
    with contextlib.suppress(TypeError, ValueError):
        return [count, fingerprint(sorted(map(int, listed)))]  # type: ignore[arg-type]
    return [count, rank if isinstance(rank, int) else None]


def of_stream(dataset: Any, has_workers: bool) -> tuple[Signature, "Taken | None"]:
    """From the first examples of an iterable data set. Also those, if it cannot give them again."""
    objects, size = reachable_from(dataset), length_of(dataset)
    tables = [vars(each) for each in objects if issubclass(type(each), Dataset)]
    held = (value for table in tables for value in table.values())
    is_running = any(type(each) is types.GeneratorType for each in objects)
    if not has_workers and (is_running or any(isinstance(e, Iterator | queue.Queue) for e in held)):
        with seeded(objects):
            head = _head(iterator := iter(dataset))
        fields = _summaries(head)
        return {"size": size, "fields": _stable(fields, fields)}, Taken(head, [], iterator)
    heads, iterators = [], []
    try:
        for _ in range(2):
            with seeded(objects), restored(objects):
                iterators.append(iter(dataset))
                heads.append(_head(iterators[-1]))
    except Exception:
        if not has_workers:
            raise
        return {"size": size, "fields": []}, None  # it works only in a worker
    first, second = map(_summaries, heads)
    stable = _stable(first, second)
    constant = _constant_fields(heads[0])
    has_restarted = all(stable[-1].values()) or any(
        stable[-1][k] for k in stable[-1].keys() - constant
    )
    if has_restarted:
        return {"size": size, "fields": stable}, None
    return {"size": size, "fields": _stable(first, first)}, Taken(heads[0] + heads[1], iterators)


class Taken:
    """What was read from a stream that does not start again. Its first pass has to give that."""

    def __init__(self, examples: list, iterators: list, rest: Iterator | None = None) -> None:
        self.examples, self.rest = examples, rest
        self._kept = iterators  # collecting a generator would close the one that it reads from

    def __reduce__(self) -> tuple:
        return Taken, (self.examples, [])  # for a worker that is spawned


def length_of(dataset: Any) -> int | None:
    try:
        return len(dataset)
    except (TypeError, NotImplementedError):
        return None


def _head(examples: Iterator) -> list:
    head = list(itertools.islice(examples, 1))
    nbytes = sum(value.nbytes for each in head for _, value in _leaves(each))
    return head + list(itertools.islice(examples, (_FEW if nbytes > _LARGE else _MANY) - 1))


def _stable(first: list[dict], second: list[dict]) -> list[dict]:
    random = {k for k, each in first[-1].items() if not _match(each, second[-1].get(k))}
    return [{k: None if k in random else each for k, each in part.items()} for part in first]


def _constant_fields(examples: list) -> set[str]:
    first, *others = [_summary([each]) for each in examples[:_FEW]] or [{}]
    return {k for k, value in first.items() if all(each.get(k) == value for each in others)}


def _match(one: list, other: list | None) -> bool:
    return other is not None and one[0] == other[0] and abs(one[1] - other[1]) <= _ROUNDING * one[2]


def _summaries(examples: list) -> list[dict]:
    return [_summary(examples[:_FEW]), *([_summary(examples)] if len(examples) > _FEW else [])]


def _summary(examples: Iterable) -> dict[str, list]:
    """For each field a hash, and for its floats a random projection and their norm."""
    fields: dict[str, list] = defaultdict(lambda: [hashlib.sha256(), 0.0, 0.0])
    signs = np.random.RandomState(0)  # which is the same on every NumPy version
    for place, example in enumerate(examples):
        for name, values in _leaves(example):
            field = fields[name]
            field[0].update(repr(values.shape).encode())
            if values.dtype.kind == "f":
                signs.seed(place)
                flat = np.nan_to_num(values.astype(float).ravel(), posinf=0, neginf=0)
                field[1] += float(flat @ signs.uniform(-1, 1, len(flat)))
                field[2] += float(flat @ flat)
            else:
                field[0].update(values.tobytes())
    return {
        hashlib.sha256(name.encode()).hexdigest()[:8]: [digest.hexdigest()[:16], total, square**0.5]
        for name, (digest, total, square) in fields.items()
    }


def _leaves(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, torch.Tensor):
        dense = value.detach().to_dense().cpu()
        value = (dense.float() if dense.is_floating_point() else dense).numpy()
    if isinstance(value, str | PurePath):
        is_file = os.path.isabs(value) and os.path.exists(value)  # noqa: PTH110, PTH117
        text = PurePath(value).name if is_file else str(value)  # each host has its own folder
        value = text.encode(errors="replace")
    is_numbers = isinstance(value, list) and depth and all(type(v) in (int, float) for v in value)
    is_array = hasattr(value, "__array_interface__") and np.asarray(value).dtype.kind != "O"
    if isinstance(value, bytes):
        yield name, np.frombuffer(value, np.uint8)
    elif is_numbers or is_array or isinstance(value, int | float):
        values = np.asarray(value)
        yield name, np.asarray(repr(value).encode()) if values.dtype.kind == "O" else values
    elif depth < 6:
        if isinstance(value, list | tuple | np.ndarray):
            is_record = not depth or isinstance(value, tuple)
            parts: Iterable = ((k * is_record, each) for k, each in enumerate(value))
        else:
            parts = (
                value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
            ).items()
        for key, each in parts:
            yield from _leaves(each, f"{name}/{key}", depth + 1)
