"""Detecting a text file's encoding, and converting the file to UTF-8 with line feeds."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

WESTERN = "cp1252"  # Windows' superset of Latin-1

#: The table format that each suffix stands for. Only files of these may be compressed.
TABLE_SUFFIXES = {
    ".jsonl": "json",
    ".ndjson": "json",
    ".json": "json",
    ".csv": "csv",
    ".tsv": "csv",
}

_DECOMPRESSORS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_BLOCK = 2**20  # bytes read at a time
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ARCHIVE = "a compressed archive or an office document. Unpack it, or save it as plain text"
_SIGNATURES = {
    b"%PDF-": "a PDF. Extract its text, as pdftotext does",
    **dict.fromkeys([b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"], _ARCHIVE),
    **{f"BZh{level}1AY".encode(): _ARCHIVE for level in range(1, 10)},
}
# Control codes that text does not hold. It may hold tabs, form feeds, backspaces and escapes.
_CONTROLS = bytes([*range(1, 7), *range(14, 26), *range(28, 32)])
_MAX_CONTROLS = 0.02  # random bytes have 9%


class NotTextError(ValueError):
    """A file that was given as training text is empty or binary."""


def suffix_of(path: Path) -> str:
    """The suffix that names the format, which is ".csv" for notes.CSV.gz."""
    suffix, inner = path.suffix.lower(), Path(path.stem).suffix.lower()
    return inner if suffix in _DECOMPRESSORS and inner in TABLE_SUFFIXES else suffix


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    if suffix_of(path) == path.suffix.lower():
        with path.open("rb") as file:
            yield file
        return
    with _DECOMPRESSORS[path.suffix.lower()](path) as file:
        try:
            yield file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{path} cannot be unpacked ({error}). Copy it again.") from None


def find_encoding(path: Path, stated: str | None = None) -> str:
    """Return the encoding in the file's byte-order mark, else `stated`, else the likeliest one."""
    with _opened(path) as file:
        head = file.read(_BLOCK)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            raise NotTextError(f"{path} is not text but {kind}.")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    encoding = marked or stated or _wide_encoding(head) or "utf-8"
    try:
        sample = head.decode(encoding, "replace").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"Unknown --encoding {encoding!r}. Try cp1252 or shift_jis.") from None
    if not sample.strip() and len(head) < _BLOCK:
        raise NotTextError(f"{path} is empty. Give a file with text in it.")
    _check_not_binary(sample.encode(), path)
    return encoding


def _wide_encoding(head: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 that has no byte-order mark, or return None.

    Only these encodings turn data with zero bytes into text with spaces and line ends.
    """
    if b"\0" not in head:
        return None
    blanks = {}
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = head.decode(name, "replace")
        if "\0" not in text and "\ufffd" not in text[:-1]:
            blanks[name] = (text.count(" ") + text.count("\n")) / len(text)
    return next((name for name, share in blanks.items() if share > 0.005), None)


def _check_not_binary(data: bytes, path: Path) -> None:
    controls = len(data) - len(data.translate(None, _CONTROLS))
    if b"\0" in data or controls > _MAX_CONTROLS * len(data) + 1:
        raise NotTextError(
            f"{path} is binary: it holds zero bytes or control codes. Give a plain text file."
        )


def as_utf8(path: Path, encoding: str) -> Iterator[bytes]:
    """Yield the file as blocks of UTF-8. Bad bytes raise a UnicodeError that names their line."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    line = 1
    with _opened(path) as file:
        while True:
            block = file.read(_BLOCK)
            try:
                # Files that were joined by cat keep their marks in the middle.
                data = decoder.decode(block, not block).replace("\ufeff", "").encode()
            except UnicodeDecodeError as error:
                line += error.object[: error.start].decode(encoding, "ignore").count("\n")
                raise UnicodeError(
                    f"{path}, line {line}: the bytes {error.object[error.start : error.end].hex()} "
                    f"are not {encoding}. Name the encoding, as in --encoding cp1251 or "
                    "--encoding shift_jis, or save the file as UTF-8."
                ) from None
            _check_not_binary(data, path)
            line += data.count(b"\n")
            yield data
            if not block:
                return


def verify_encoding(path: Path, stated: str | None = None) -> tuple[str, bool]:
    """Like `find_encoding`, but it reads the whole file, and guesses `WESTERN` if UTF-8 fails.

    It also says whether the file is already what `as_utf8` makes of it.
    """
    encoding, is_plain = find_encoding(path, stated), True
    try:
        with path.open("rb") as file:
            for data in as_utf8(path, encoding):
                is_plain = is_plain and file.read(len(data)) == data
            return encoding, is_plain and not file.read(1)
    except UnicodeError:
        if stated or encoding != "utf-8" or not _looks_western(path):
            raise
        return WESTERN, False


def first_lines(path: Path, stated: str | None, count: int) -> list[str]:
    """The first lines that are not blank, for telling the format. The last may be cut short."""
    encoding = find_encoding(path, stated)
    with _opened(path) as file:
        text = file.read(_BLOCK).decode(encoding, "replace").lstrip("\ufeff")
    return [line for line in re.split("[\r\n]", text, maxsplit=10 * count) if line.strip()][:count]


def _looks_western(path: Path) -> bool:
    """Whether the file looks like Latin-1: bytes above 127 are rare, isolated and never UTF-8."""
    high = crowded = size = 0
    with _opened(path) as file:
        while block := file.read(_BLOCK):
            if not block.decode("utf-8", "ignore").isascii():
                return False
            runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", block)]
            high, crowded = high + sum(runs), crowded + sum(run for run in runs if run > 2)
            size += len(block)
    return crowded <= 0.1 * high and high <= 0.2 * size
