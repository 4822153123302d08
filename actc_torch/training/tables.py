"""The rows of a table and the meaning of their cells, and reading them from a CSV file."""

import ast
import contextlib
import csv
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..topology.cells import TRUTH
from .text_files import as_utf8

SEPARATORS = ",;\t|"
_NO_SEPARATOR = "\x1f"  # for a table of one column, whose cells may hold any of the others
_HEADER_WITHIN = 20  # lines; a title may stand above it
LONGEST_RECORD = 2**25  # characters


class TableError(ValueError):
    """A table has a broken line, or it is unclear which of its columns to train on."""


class Row(NamedTuple):
    """One row of a table, with its place for messages."""

    place: str  # as in "notes.jsonl, line 3"
    value: Any  # a dict by column, except for a JSON value of another type


def too_large(place: str) -> ValueError:
    return ValueError(
        f"{place} is longer than the limit of {LONGEST_RECORD:,} characters for one record. Split "
        "it into several records, or save it as a plain text file, which may have any length."
    )


def _lines(path: Path, encoding: str) -> Iterator[str]:
    """Only a line feed ends a line. `str.splitlines` would also cut at a form feed."""
    pending, number = list[str](), 1
    for block in as_utf8(path, encoding):
        *ends, rest = block.decode().split("\n")
        for end in ends:
            yield "".join([*pending, end, "\n"])
            pending, number = [], number + 1
        pending.append(rest)
        if sum(map(len, pending)) > LONGEST_RECORD:
            raise too_large(f"{path}, line {number}")
    if last := "".join(pending):
        yield last


def csv_rows(path: Path, encoding: str, is_header: Callable[[list[str]], bool]) -> Iterator[Row]:
    """The header is the first line that `is_header` accepts, or else the first that has cells."""
    lines = _lines(path, encoding)
    head = list(itertools.islice(lines, _HEADER_WITHIN))
    above, separator = _find_header(head, is_header)
    is_padded = bool(head) and f"{separator} " in head[above]
    csv.field_size_limit(LONGEST_RECORD)
    reader = csv.reader(
        itertools.chain(head[above:], lines),
        delimiter=separator, skipinitialspace=is_padded, strict=True,
    )  # fmt: skip
    header: list[str] = []
    while True:
        place = f"{path}, line {above + reader.line_num + 1}"
        try:
            if (cells := next(reader, None)) is None:
                return
        except csv.Error as error:
            if "field limit" in str(error):
                raise too_large(place) from None
            raise TableError(
                f"{place} has a stray quotation mark ({error}). Put the whole cell in quotes, and "
                "double each one inside it."
            ) from None
        if not header:
            header, names = cells, _distinct(cell.strip() for cell in cells)
            needed = max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)
        elif cells != header and any(map(str.strip, cells)):  # joined files repeat the header
            if len(cells) < needed or any(map(str.strip, cells[needed:])):
                raise TableError(
                    f"{place} has {len(cells)} cell(s), and the header has {needed}. Put a text "
                    f"in quotes if it holds {separator!r} or a line break."
                )
            yield Row(place, dict(zip(names[:needed], cells, strict=False)))


def _find_header(head: list[str], is_header: Callable[[list[str]], bool]) -> tuple[int, str]:
    """The number of lines above the header, and the separator that gives it the most cells."""
    first = None
    for index, line in enumerate(head):
        if not line.strip(SEPARATORS + ' "\n') or re.fullmatch(r'"?sep=."?\s*', line):
            continue
        splits = {each: cells_in(line, each) for each in _NO_SEPARATOR + SEPARATORS}
        separator = max(splits, key=lambda each: len(splits[each]))
        if is_header(splits[separator]):
            return index, separator
        first = first or (index, separator)
    return first or (0, _NO_SEPARATOR)


def cells_in(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return []


def _distinct(names: Iterable[str]) -> list[str]:
    """A repeated name gains spaces, so that its column is kept and still has that name."""
    found: list[str] = []
    for name in names:
        while name in found:
            name += " "
        found.append(name)
    return found


# ---- what a cell means, whichever format held it: a text, a truth value, or a structure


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
