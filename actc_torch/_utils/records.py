"""Reading a dataclass from JSON that another host sent, with a check of every field's type."""

import dataclasses
import functools
import typing
from types import UnionType
from typing import Any, Literal, TypeVar

T = TypeVar("T")

_hints = functools.cache(typing.get_type_hints)


def from_json(kind: type[T], value: Any) -> T:
    """Raises TypeError unless `value` has the shape of `kind`."""
    return typing.cast(T, _read(kind, value))


def _read(kind: Any, value: Any) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        hints = _hints(kind)  # type: ignore[arg-type]
        return kind(**{name: _read(hints.get(name), each) for name, each in value.items()})  # type: ignore[operator]
    if hasattr(kind, "_fields"):  # a named tuple, which travels without its names
        return kind(*_read(tuple[tuple(_hints(kind).values())], value))  # type: ignore[misc]
    if origin is UnionType:  # only with None
        return None if value is None else _read(parts[0], value)
    if origin is list and isinstance(value, list):
        return [_read(parts[0], each) for each in value]
    if origin is tuple and isinstance(value, list | tuple) and len(value) == len(parts):
        return tuple(map(_read, parts, value))
    if origin is dict and isinstance(value, dict):
        return {name: _read(parts[1], each) for name, each in value.items()}
    if kind is Any or type(value) is kind or (kind is float and type(value) is int):
        return value
    if origin is Literal and value in parts:
        return value
    raise TypeError(f"Expected {kind}, not {type(value).__name__}.")
