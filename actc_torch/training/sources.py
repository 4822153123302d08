"""Finding the files that `--text` names, with the format and the encoding of each."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import tables, text_files
from .columns import is_header
from .folder_splits import split_named
from .records import Chat, read_records
from .tables import TableError
from .text_files import TABLE_SUFFIXES, WESTERN, NotTextError, suffix_of

FORMATS = ("text", "json", "jsonl", "csv", "parquet")
_ONLY_FOR_DATA = (".jsonl", ".ndjson", ".parquet")  # a .json or .csv may be part of a project
_DESCRIPTION = re.compile(r"(readme|licen[cs]e)(\.\w+)?|(dataset_(infos?|dict)|state)\.json", re.I)


class Reading(NamedTuple):
    """What the user has said about the files. The rest is recognised."""

    encoding: str | None = None
    column: str | None = None
    format: str | None = None


@dataclass(frozen=True)
class Source:
    """One file of plain text, or one table."""

    path: Path
    format: str
    encoding: str = "utf-8"
    column: str | None = None
    is_plain_utf8: bool = False  # whether it is known to need no conversion

    def records(self) -> Iterator[str | Chat]:
        """The texts and chats of a table."""
        if self.format == "parquet":
            rows = tables.parquet_rows(self.path)
        elif self.format == "csv":
            rows = tables.csv_rows(self.path, self.encoding, partial(is_header, stated=self.column))
        else:
            rows = tables.json_rows(self.path, self.encoding)
        return read_records(self.path, rows, self.column, self.format == "csv")


@dataclass
class Sources:
    """The files under a path, and what the user should be told about them."""

    training: list[Source] = field(default_factory=list)
    #: The tables that are named as the validation set, or else as the test set.
    held_out: list[Source] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def files_under(path: Path) -> list[Path]:
    """List `path` if it is a file, or else the files under it that are not hidden, by name."""
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise ValueError(f"--text {path} is neither a file nor a folder. Check the path.")

    def fail(error: OSError) -> None:
        raise error

    found, visited = [], set()
    for folder, folders, names in os.walk(path, onerror=fail, followlinks=True):
        visited.add(Path(folder).resolve())
        folders[:] = [
            name for name in sorted(folders)
            if not name.startswith(".") and Path(folder, name).resolve() not in visited
        ]  # fmt: skip
        found += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
    return [file for file in found if file.is_file()]


def find_sources(path: Path, reading: Reading, is_quick: bool = False) -> Sources:
    """Raises ValueError if there is no text. If it `is_quick`, it reads only each file's start."""
    found, refusals, sources = [], [], Sources()
    for file in files_under(path):
        try:
            found.append(_examine(file, reading, is_alone=file == path, is_quick=is_quick))
        except NotTextError as error:
            refusals.append(error)
    if not found:
        cause = refusals[0] if refusals else "Put text files in it."
        raise (
            refusals[0]
            if path.is_file()
            else ValueError(f"The folder {path} holds no text. {cause}")
        )
    if refusals:
        sources.remarks.append(
            f"Skipping {len(refusals)} files in {path}. The first: {refusals[0]}"
        )
    if guessed := [each.path for each in found if each.encoding == WESTERN != reading.encoding]:
        sources.remarks.append(
            f"Reading {len(guessed)} file(s) as {WESTERN} (Western European), since they are not "
            f"UTF-8; the first is {guessed[0]}. If that is wrong, give --encoding."
        )
    _divide(path, _sort_out(found, sources.remarks), sources)
    if reading.column and all(each.format == "text" for each in sources.training):
        raise ValueError(f"--column is for a table, and {path} is plain text. Drop it.")
    return sources


def _examine(file: Path, reading: Reading, is_alone: bool, is_quick: bool) -> Source:
    format = _format_of(file, reading, is_alone)
    if format == "parquet":
        encoding, is_plain = "", False
    elif is_quick:
        encoding, is_plain = text_files.find_encoding(file, reading.encoding), False
    else:
        encoding, is_plain = text_files.verify_encoding(file, reading.encoding)
    return Source(file, format, encoding, reading.column, is_plain)


def _format_of(file: Path, reading: Reading, is_alone: bool) -> str:
    if reading.format:
        return reading.format.removesuffix("l")
    with file.open("rb") as opened:
        if opened.read(5) == b"PAR1\x15" or suffix_of(file) == ".parquet":
            return "parquet"
    lines = text_files.first_lines(file, reading.encoding, 3)
    if lines and _is_json_object(lines[0]) and all(line.lstrip()[0] == "{" for line in lines):
        return "json"
    if suffix_of(file) in TABLE_SUFFIXES:
        return TABLE_SUFFIXES[suffix_of(file)]
    for separator in tables.SEPARATORS if lines and suffix_of(file) in ("", ".txt") else ():
        cells = tables.cells_in(lines[0], separator)
        is_table = (len(cells) > 1 and f"{separator} " not in lines[0]) or (
            is_alone and reading.column
        )
        if is_table and is_header(cells, reading.column):
            return "csv"
    return "text"


def _is_json_object(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def _sort_out(found: list[Source], remarks: list[str]) -> list[Source]:
    """A data set's folder has files that describe it. A project's has tables with no text."""
    data = [each for each in found if not _DESCRIPTION.fullmatch(each.path.name)]
    if data and all(each.format != "text" for each in data):
        return data
    unclear = dict.fromkeys(
        each
        for each in found
        if each.format != "text" and suffix_of(each.path) not in _ONLY_FOR_DATA
        and len(found) > 1 and not _has_records(each)
    )  # fmt: skip
    if unclear:
        remarks.append(
            f"Reading {len(unclear)} JSON or CSV file(s) as plain text, since they have no clear "
            f"column of text; the first is {next(iter(unclear)).path}. If they do, give --column."
        )
    return [replace(each, format="text") if each in unclear else each for each in found]


def _has_records(source: Source) -> bool:
    try:
        return next(source.records(), None) is not None
    except (TableError, UnicodeError):
        return False


def _divide(root: Path, found: list[Source], sources: Sources) -> None:
    """A table counts as a test or validation set only beside one that is named for training."""

    def split(source: Source) -> str | None:
        names = source.path.relative_to(root).parts if source.format != "text" else ()
        return next(filter(None, map(split_named, reversed(names))), None)

    splits = {source: split(source) for source in found}
    if "train" not in splits.values():
        sources.training = found
        return
    sources.training = [each for each in found if splits[each] in ("train", None)]
    for name in ("validation", "test"):
        sources.held_out = sources.held_out or [each for each in found if splits[each] == name]
