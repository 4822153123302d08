"""What a table's cell means, whichever format held it: a text, a truth value, or a structure."""

import ast
import contextlib
import json
from typing import Any

from ..topology.cells import TRUTH
from .tables import TableError


def normal(name: str) -> str:
    return name.strip().casefold()


def is_empty(value: Any) -> bool:
    """pandas writes a missing value as NaN, which differs from itself."""
    return (
        not value.strip() if isinstance(value, str) else value in (None, [], {}) or value != value
    )


def parsed(value: Any) -> Any:
    """A CSV file holds a list as JSON, or as Python's `repr` if pandas wrote it."""
    for parse in (json.loads, ast.literal_eval) if isinstance(value, str) else ():
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(value.strip())
    return value


def truth(value: Any) -> bool | None:
    """None for anything but a way to write true or false."""
    return TRUTH.get(normal(str(value)).removesuffix(".0"))


def text_of(place: str, value: Any, what: str, only_strings: bool = False) -> str:
    if is_empty(value):
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="surrogateescape")
    if not isinstance(value, str if only_strings else str | int | float):
        raise TableError(
            f"{place}: {what} holds {value!r:.60}, which is no text. Mend or remove it."
        )
    text = str(value).replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise TableError(
            f"{place}: {what} holds {text[error.start]!a}, which is half a character. Remove it."
        ) from None
    return text
