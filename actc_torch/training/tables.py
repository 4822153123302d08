"""Reading the rows of a JSON, JSONL, CSV or Parquet file, each with its place in the file."""

import csv
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from .._utils.extras import require
from .text_files import as_utf8

SEPARATORS = ",;\t|"
_NO_SEPARATOR = "\x1f"  # for a table of one column, whose cells may hold any of the others
_HEADER_WITHIN = 20  # lines; a title may stand above it
_LONGEST_CELL = 2**28
_PARSED_SIZE = 12  # how many times its length a JSON text may take in memory


class TableError(ValueError):
    """A table has a broken line, or it is unclear which of its columns to train on."""


class Row(NamedTuple):
    """One row of a table, with its place for messages."""

    place: str  # as in "notes.jsonl, line 3"
    value: Any  # a dict by column, except for a JSON value of another type


def _lines(path: Path, encoding: str) -> Iterator[str]:
    """Only a line feed ends a line. `str.splitlines` would also cut inside a JSON string."""
    pending: list[str] = []
    longest = psutil.virtual_memory().available // _PARSED_SIZE
    for block in as_utf8(path, encoding):
        *ends, rest = block.decode().split("\n")
        for end in ends:
            yield "".join([*pending, end, "\n"])
            pending = []
        pending.append(rest)
        if sum(map(len, pending)) > longest:
            raise _too_large(path)
    if last := "".join(pending):
        yield last


def _too_large(path: Path) -> TableError:
    return TableError(
        f"{path} is one value that is too large for the memory. Save it as JSONL, with one record "
        "on each line."
    )


def json_rows(path: Path, encoding: str) -> Iterator[Row]:
    """A file has a record on each line, or else values that span lines, such as one array."""
    lines = enumerate(_lines(path, encoding), 1)
    for number, line in lines:
        if not line.strip():
            continue
        try:
            value = json.loads(line, strict=False)
        except (ValueError, RecursionError) as error:
            if not line.rstrip().endswith(("[", "{", ",")):
                raise _broken_json(path, number, error) from None
            yield from _spanning_rows(path, number, itertools.chain([line], (t for _, t in lines)))
        else:
            yield from _rows_in(f"{path}, line {number}", value)


def _spanning_rows(path: Path, first: int, lines: Iterable[str]) -> Iterator[Row]:
    room, parts = psutil.virtual_memory().available // _PARSED_SIZE, []
    for line in lines:
        parts.append(line)
        if (room := room - len(line)) < 0:
            raise _too_large(path)
    text, decoder, visible = "".join(parts), json.JSONDecoder(strict=False), re.compile(r"\S")
    number, start, end = first, 0, 0
    while found := visible.search(text, end):
        number, start = number + text.count("\n", start, found.start()), found.start()
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            last = first + getattr(error, "lineno", 1) - 1
            raise _broken_json(
                path, f"{number} to {last}" if last > number else last, error
            ) from None
        yield from _rows_in(f"{path}, line {number}", value)


def _rows_in(place: str, value: Any) -> Iterator[Row]:
    """An array is a list of records, unless it is the messages of one chat."""
    if isinstance(value, list) and not _are_messages(value):
        yield from (Row(f"{place}, record {k}", each) for k, each in enumerate(value, 1))
    else:
        yield Row(place, value)


def _are_messages(values: list[Any]) -> bool:
    keys = set(values[0]) if values and isinstance(values[0], dict) else set()
    return keys >= {"role", "content"} or keys >= {"from", "value"}


def _broken_json(path: Path, line: int | str, error: Exception) -> TableError:
    cause = getattr(error, "msg", str(error)).removesuffix(" at")
    where = f" at character {error.colno}" if isinstance(error, json.JSONDecodeError) else ""
    return TableError(
        f"{path}, line {line} is not valid JSON: {cause}{where}. Mend or remove it. To train on "
        "the file as it is, give --format text."
    )


def csv_rows(path: Path, encoding: str, is_header: Callable[[list[str]], bool]) -> Iterator[Row]:
    """The header is the first line that `is_header` accepts, or else the first that has cells."""
    lines = _lines(path, encoding)
    head = list(itertools.islice(lines, _HEADER_WITHIN))
    above, separator = _find_header(head, is_header)
    is_padded = bool(head) and f"{separator} " in head[above]
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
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


def parquet_rows(path: Path) -> Iterator[Row]:
    arrow, parquet = require("pyarrow", "train"), require("pyarrow.parquet", "train")
    try:
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            rows = (row for batch in file.iter_batches(256) for row in batch.to_pylist())
            yield from (Row(f"{path}, row {k}", row) for k, row in enumerate(rows, 1))
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise TableError(f"{path} is not a whole Parquet file ({error}). Copy it again.") from None
