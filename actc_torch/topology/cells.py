"""Decoding a text table, as editors and spreadsheets save it, and splitting it into cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from .._utils.encodings import detect_encoding

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_INVISIBLE = "\ufeff\u200b\x1a"
# Not a spreadsheet's #N/A, a % that is a whole cell, or a path such as //server/share.
_COMMENT = r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%(?!"?[,;|\t])|//(?![\w.-]+/)|/\*.*\*/\W*$)'
# A comment, Excel's delimiter hint, or a Markdown fence.
_NO_DATA = re.compile(rf'{_COMMENT}|\s*"?(sep=.\W*$|```)')

#: Truth values that are nobody's name, as Python, R and spreadsheets in four languages write them.
BOOLEANS = dict.fromkeys(("true", "wahr", "vrai", "verdadero"), True) | dict.fromkeys(
    ("false", "falsch", "faux", "falso"), False
)
TRUTH = (
    BOOLEANS
    | dict.fromkeys(("1", "t", "y", "yes"), True)
    | dict.fromkeys(("0", "f", "n", "no"), False)
)
#: Further ways to mark a link in a matrix, or its absence.
MARKS = (
    TRUTH
    | dict.fromkeys(("x", "\u2713", "\u2714"), True)
    | dict.fromkeys(
        ("-", ".", "\u2013", "\u2014", "na", "n/a", "<na>", "nan", "none", "null"), False
    )
)


class Row(NamedTuple):
    """One row of a table: its line number in the file, and the text of its cells."""

    line: int
    cells: list[str]


def decode_text(data: bytes) -> str:
    # A wrong guess of a code page may misspell a name, but keeps the graph.
    text = data.decode(detect_encoding(data), "backslashreplace")
    if "\0" in text or data.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise ValueError("It is not a text file. Unpack it, or save it as CSV, JSON or .npy.")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return unicodedata.normalize("NFKC", text)


def split_rows(text: str, tidy: Callable[[list[str]], list[str]]) -> list[Row]:
    """Detect the delimiter, and return the rows that are neither empty nor comments.

    `tidy` rewrites the lines before they are split.
    """
    lines = ["" if _NO_DATA.match(line) else line for line in tidy(_lines(text))]
    sample = [line for line in lines if line.strip()][-200:]
    delimiter = next((d for d in "\t;|," if 2 * sum(d in x for x in sample) > len(sample)), " ")
    if delimiter == "," and all(re.fullmatch(r"\s*\S*[^\s,](\s+\S*[^\s,])+\s*", x) for x in sample):
        numeric = [all(to_number(cell) is not None for cell in line.split()) for line in sample]
        delimiter = " " if any(numeric) else ","  # spaces between decimal commas
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read as a table: {error}.") from None
    return [row for row in rows if any(row.cells)]


def is_comment(line: str) -> bool:
    return re.match(_COMMENT, line) is not None


def comments_above(text: str) -> list[str]:
    """The comments among the first lines."""
    return list(filter(is_comment, _lines(text[:8192])[:40]))


def to_number(cell: str) -> float | None:
    """Parse a number written as 0.5, 0,5, 5e-1, 50% or 1/2. Return None for any other text."""
    if cell.isdecimal():
        return float(cell)
    cell = cell.replace("\u2212", "-").replace("\u2044", "/").removeprefix("'")
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    top, bar, bottom = (cell[:-1] + "/100" if cell.endswith("%") else cell).partition("/")
    if bar and _NUMBER.fullmatch(top.strip()) and bottom.strip().isdecimal() and float(bottom):
        return float(top.replace(",", ".")) / float(bottom)
    return None


def to_name(cell: str) -> str:
    """Normalise an agent's name, because spreadsheets may turn agent 3 into 3.0 or 03."""
    number = to_number(cell)
    return str(int(number)) if number is not None and number.is_integer() else cell


def _lines(text: str) -> list[str]:
    return [line.rstrip("\n") for line in io.StringIO(text, newline=None)]
