"""Reading the rows of a JSON or JSONL file one at a time, also where they form one array."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .tables import LONGEST_RECORD, Row, TableError, too_large
from .text_files import as_utf8

_WRAPPED = re.compile(r'"(data|rows|records)"\s*:\s*(?=\[)', re.I)
_VISIBLE = re.compile(r"\S")
_MESSAGE = ({"role", "content"}, {"from", "value"}, {"role", "value"})
_DECODER = json.JSONDecoder(strict=False)


def json_rows(path: Path, encoding: str) -> Iterator[Row]:
    """The file's values, and those in its arrays. One object around them all is left off."""
    reader = _Reader(path, encoding)
    if reader.enter_wrapper():
        yield from reader.array()
        reader.leave_wrapper()
    while mark := reader.peek():
        yield from reader.array() if mark == "[" else [Row(reader.place, reader.value())]


class _Reader:
    """A position in a JSON text, which holds little more than the value that is being read."""

    def __init__(self, path: Path, encoding: str) -> None:
        self._path, self._blocks = path, as_utf8(path, encoding)
        self._text, self._at, self._line = "", 0, 1

    @property
    def place(self) -> str:
        return f"{self._path}, line {self._line}"

    def _read_more(self) -> bool:
        """It doubles what is held, so a long value is parsed only a few times."""
        parts = [self._text[self._at :]]
        wanted = min(len(parts[0]), LONGEST_RECORD - len(parts[0]))
        for block in self._blocks:
            parts.append(block.decode())
            if (wanted := wanted - len(parts[-1])) < 0:
                break
        self._text, self._at = "".join(parts), 0
        return any(parts[1:])

    def _move_to(self, index: int) -> None:
        self._line += self._text.count("\n", self._at, index)
        self._at = index

    def peek(self) -> str:
        """The next character that is not blank, or none at the file's end."""
        while not (found := _VISIBLE.search(self._text, self._at)):
            self._move_to(len(self._text))
            if not self._read_more():
                return ""
        self._move_to(found.start())
        return found.group()

    def _skip(self, mark: str) -> bool:
        is_there = self.peek() == mark
        self._at += is_there
        return is_there

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                may_be_cut = error.pos > len(self._text) - 12 or "Unterminated" in error.msg
                if may_be_cut and len(self._text) - self._at > LONGEST_RECORD:
                    raise too_large(self.place) from None
                last = self._line + self._text.count("\n", self._at, error.pos)
                if "Unterminated" in error.msg or not self._text[error.pos :].strip():
                    last = self._line + self._text[self._at : error.pos].rstrip().count("\n")
                if not (may_be_cut and self._read_more()):
                    raise self._broken(error.msg.removesuffix(" at"), last) from None
            except (RecursionError, ValueError) as error:
                raise self._broken(str(error), self._line) from None
            else:
                if end - self._at > LONGEST_RECORD:
                    raise too_large(self.place)
                self._move_to(end)
                return value

    def _broken(self, cause: str, last: int) -> TableError:
        return TableError(
            f"{self.place}{f' to {last}' * (last > self._line)} is not valid JSON: {cause}. Mend "
            "or remove it. To train on the file as it is, give --format text."
        )

    def _items(self) -> Iterator[tuple[str, Any]]:
        self._skip("[")
        while not self._skip("]"):
            yield self.place, self.value()
            if not self._skip(",") and self.peek() != "]":
                raise self._broken("Expecting ',' or ']'", self._line)

    def array(self) -> Iterator[Row]:
        """An array is a list of records, unless it is the messages of one chat."""
        start, items = self.place, self._items()
        for k, (place, item) in enumerate(items, 1):
            if k == 1 and isinstance(item, dict) and any(item.keys() >= keys for keys in _MESSAGE):
                yield Row(start, [item, *(each for _, each in items)])
            else:
                yield Row(f"{place}, record {k}", item)

    def enter_wrapper(self) -> bool:
        """Move to the array in a file such as {"version": 1, "data": [...]}, if it is one."""
        if self.peek() != "{" or self._has_second_value():
            return False
        for found in _WRAPPED.finditer(self._text):
            with contextlib.suppress(ValueError, RecursionError):  # it is no field of this object
                json.loads(self._text[self._at : found.end()] + "0}", strict=False)
                self._move_to(found.end())
                return True
        return False

    def _has_second_value(self) -> bool:
        try:
            return bool(self._text[_DECODER.raw_decode(self._text, self._at)[1] :].strip())
        except (ValueError, RecursionError):
            return False

    def leave_wrapper(self) -> None:
        self._text, self._at = '{"": 0' + self._text[self._at :], 0
        self.value()
