"""Finding the files that `--text` names, with the format and the encoding of each."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import arrow_tables, tables, text_files
from .image_folder import split_named
from .json_tables import json_rows
from .messages import Chat
from .records import is_header, read_records
from .tables import TableError
from .text_files import NotTextError, PackedTextError, suffix_of

FORMATS = ("text", "json", "jsonl", "csv", "parquet")
_TABLE_SUFFIXES = {
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    **dict.fromkeys((".csv", ".tsv"), "csv"),
}
# A .json or .csv may be part of a project.
_ONLY_FOR_DATA = (".jsonl", ".ndjson", ".parquet", ".arrow")
_MOSTLY = 0.8  # of a folder's bytes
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
            rows = arrow_tables.parquet_rows(self.path)
        elif self.format == "hub":
            rows = arrow_tables.hub_rows(self.path)
        elif self.format == "arrow":
            rows = arrow_tables.arrow_rows(self.path)
        elif self.format == "csv":
            rows = tables.csv_rows(self.path, self.encoding, partial(is_header, stated=self.column))
        else:
            rows = json_rows(self.path, self.encoding)
        return read_records(self.path, rows, self.column, self.format == "csv")


@dataclass
class Sources:
    """The files under a path, and what the user should be told about them."""

    training: list[Source] = field(default_factory=list)
    #: The tables that are named as the validation set, or else as the test set.
    held_out: list[Source] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def files_under(path: Path) -> dict[Path, str | None]:
    """The files that `--text` names, in order, each with the split that its name gives."""
    if path.is_file():
        return {path: None}
    if not path.is_dir():
        if arrow_tables.is_hub_name(path):
            return dict(arrow_tables.hub_files(path))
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
        if (saved := arrow_tables.saved_files(Path(folder))) is not None:
            found += saved
            folders.clear()
        else:
            found += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
    return {
        file: next(filter(None, map(split_named, file.relative_to(path).parts[::-1])), None)
        for file in found
        if file.is_file()
    }


def find_sources(path: Path, reading: Reading, is_quick: bool = False) -> Sources:
    """Raises ValueError if there is no text. If it `is_quick`, it reads only each file's start."""
    found, refusals, sources, files = [], [], Sources(), files_under(path)
    for file in files:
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
    if len(packed := [each for each in refusals if isinstance(each, PackedTextError)]) > len(found):
        raise ValueError(f"Most documents in {path} cannot be read as they are. {packed[0]}")
    if refusals:
        sources.remarks.append(
            f"Skipping {len(refusals)} files in {path}. The first: {refusals[0]}"
        )
    guessed = [each for each in found if not (reading.encoding or each.encoding.startswith("utf"))]
    if guessed:
        sources.remarks.append(
            f"{len(guessed)} file(s) are not Unicode. The first, {guessed[0].path}, is read as "
            f"{guessed[0].encoding}. If that is wrong, give --encoding."
        )
    _divide(_sort_out(found, sources.remarks), files, sources)
    if reading.column and all(each.format == "text" for each in sources.training):
        raise ValueError(f"--column is for a table, and {path} is plain text. Drop it.")
    return sources


def _examine(file: Path, reading: Reading, is_alone: bool, is_quick: bool) -> Source:
    with file.open("rb") as opened:
        is_parquet = opened.read(5) == b"PAR1\x15" or file.suffix.lower() == ".parquet"
    if reading.format == "parquet" or (is_parquet and not reading.format):
        return Source(file, "parquet", column=reading.column)
    if file.suffix.lower() == ".arrow":
        return Source(file, "arrow", column=reading.column)
    encoding, head = text_files.read_head(file, reading.encoding)
    format = (reading.format or "").removesuffix("l") or _format_of(file, head, reading, is_alone)
    source = Source(file, format, encoding, reading.column)
    if is_quick:
        return source
    encoding, is_plain = text_files.verify_encoding(file, encoding, bool(reading.encoding))
    return replace(source, encoding=encoding, is_plain_utf8=is_plain)


def _format_of(file: Path, head: str, reading: Reading, is_alone: bool) -> str:
    lines = [line for line in re.split("[\r\n]", head, maxsplit=30) if line.strip()][:3]
    if lines and _is_json_object(lines[0]) and all(line.lstrip()[0] == "{" for line in lines):
        return "json"
    if suffix_of(file) in _TABLE_SUFFIXES:
        return _TABLE_SUFFIXES[suffix_of(file)]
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
    if any(suffix_of(each.path) in _ONLY_FOR_DATA for each in data):
        found = data
    unclear = dict.fromkeys(
        each
        for each in found
        if each.format != "text" and suffix_of(each.path) not in _ONLY_FOR_DATA
        and len(found) > 1 and not _has_records(each)
    )  # fmt: skip
    sizes = [sum(each.path.stat().st_size for each in files) for files in (unclear, found)]
    if sizes[0] > _MOSTLY * sizes[1]:  # they are the data, and reading them says what is unclear
        return found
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


def _divide(found: list[Source], named: dict[Path, str | None], sources: Sources) -> None:
    """A table counts as a test or validation set only beside one that is named for training."""
    splits = {each: named[each.path] if each.format != "text" else None for each in found}
    if "train" not in splits.values():
        sources.training = found
        return
    sources.training = [each for each in found if splits[each] in ("train", None)]
    for name in ("validation", "test"):
        sources.held_out = sources.held_out or [each for each in found if splits[each] == name]
