"""Reading a data set without a trace, and with the same random numbers on every host."""

import collections
import contextlib
import copy
import gc
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

_DEPTH, _WIDTH, _OBJECTS = 10, 64, 10_000  # of the search through a data set's attributes
_CONTAINERS = (list, dict, set, collections.deque)
_LEAVES = (type, types.ModuleType, types.CodeType, str, bytes, int, float, torch.Tensor)


def reachable_from(dataset: Any) -> list[Any]:
    """The objects near a data set, such as its transforms and the generators that they use."""
    found, level = {id(dataset): dataset}, [dataset]
    for _ in range(_DEPTH):
        parts = (part for each in level for part in _parts_of(each))
        new = {id(p): p for p in parts if id(p) not in found and not issubclass(type(p), _LEAVES)}
        level = list(new.values())[: max(_OBJECTS - len(found), 0)]
        found |= {id(each): each for each in level}
    return list(found.values())


def _parts_of(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        named = (value.__globals__.get(name) for name in value.__code__.co_names)
        return [*named, *(value.__closure__ or ()), *(value.__defaults__ or ())]
    if type(value) in (list, tuple):
        return list(value[:_WIDTH])
    methods = (getattr(type(value), name, None) for name in ("__getitem__", "__iter__", "__call__"))
    return [
        *gc.get_referents(value)[:_WIDTH],
        *(m for m in methods if type(m) is types.FunctionType),
    ]


@contextlib.contextmanager
def seeded(objects: list[Any]) -> Iterator[None]:
    """Inside, the global random generators and those among `objects` start from a fixed seed."""
    with contextlib.ExitStack() as stack:
        candidates: list[Any] = [random, np.random, torch.default_generator, *objects]
        for each in candidates:
            kind = type(each)
            if each is random or (
                issubclass(kind, random.Random) and kind is not random.SystemRandom
            ):
                stack.callback(each.setstate, each.getstate())
                each.seed(0)
            elif each is np.random or issubclass(kind, np.random.RandomState):
                stack.callback(each.set_state, each.get_state())
                each.seed(0)
            elif issubclass(kind, torch.Generator):
                stack.callback(each.set_state, each.get_state())
                each.manual_seed(0)
            elif issubclass(kind, np.random.Generator):
                bits = each.bit_generator
                stack.callback(setattr, bits, "state", bits.state)
                bits.state = type(bits)(0).state
        yield


@contextlib.contextmanager
def restored(objects: list[Any]) -> Iterator[None]:
    """Afterwards, the data sets among `objects` have the attributes that they had.

    One may count its passes, or open a file on first use, which its workers must not inherit.
    """
    datasets = [objects[0], *(each for each in objects if issubclass(type(each), Dataset))]
    tables = [vars(each) for each in datasets if hasattr(each, "__dict__")]
    held = [value for table in tables for value in table.values() if type(value) in _CONTAINERS]
    saved = [(each, copy.copy(each)) for each in [*tables, *held]]
    try:
        yield
    finally:
        for each, contents in saved:
            each.clear()
            (each.update if isinstance(each, dict | set) else each.extend)(contents)
