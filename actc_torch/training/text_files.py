"""Reading a text file, compressed or not, as UTF-8 with line feeds."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._utils.encodings import WESTERN, detect_encoding
from .._utils.extras import require

_DECOMPRESSORS: dict[str, Any] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    **dict.fromkeys(
        (".zst", ".zstd"), lambda path: require("pyarrow", "train").input_stream(path, "zstd")
    ),
}
_BLOCK = 2**20  # bytes read at a time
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


class PackedTextError(NotTextError):
    """A file may hold text, in a form that is not read."""


def suffix_of(path: Path) -> str:
    """The suffix that names the format, which is ".csv" for notes.CSV.gz."""
    return (Path(path.stem) if path.suffix.lower() in _DECOMPRESSORS else path).suffix.lower()


def _blocks(path: Path) -> Iterator[bytes]:
    unpack = _DECOMPRESSORS.get(path.suffix.lower())
    with unpack(path) if unpack else path.open("rb") as file:
        try:
            yield from iter(lambda: file.read(_BLOCK), b"")
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{path} cannot be unpacked ({error}). Copy it again.") from None


def read_head(path: Path, stated: str | None) -> tuple[str, str]:
    """The encoding of the file's first block, and that block's text."""
    head = next(_blocks(path), b"")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            raise PackedTextError(f"{path} is not text but {kind}.")
    encoding = detect_encoding(head)
    if stated and encoding not in ("utf-8-sig", "utf-16", "utf-32"):  # a byte-order mark is sure
        encoding = stated
    try:
        text = head.decode(encoding, "replace").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"Unknown --encoding {encoding!r}. Try cp1252 or shift_jis.") from None
    if not text.strip() and len(head) < _BLOCK:
        raise NotTextError(f"{path} is empty. Give a file with text in it.")
    _check_not_binary(text.encode(), path)
    return encoding, text


def verify_encoding(path: Path, encoding: str, is_stated: bool) -> tuple[str, bool]:
    """The encoding of the whole file, given that of its head. Bad bytes raise UnicodeError.

    It also says whether the file is already what `as_utf8` makes of it.
    """
    if not is_stated and not encoding.startswith(("utf-8-sig", "utf-16", "utf-32")):
        encoding = _encoding_beyond_ascii(path)
    is_plain = True
    with path.open("rb") as file:
        for data in as_utf8(path, encoding):
            is_plain = is_plain and file.read(len(data)) == data
        return encoding, is_plain and not file.read(1)


def _encoding_beyond_ascii(path: Path) -> str:
    blocks = _blocks(path)
    sample = next((block + next(blocks, b"") for block in blocks if not block.isascii()), b"")
    first = re.search(rb"[\x80-\xff]", sample)
    encoding = detect_encoding(sample[max(first.start() - 1000, 0) :]) if first else "utf-8"
    if encoding.startswith("utf-8"):
        return "utf-8"
    # A code page would garble UTF-8 that has a few bad bytes. As UTF-8, their line is named.
    valid = bad = 0
    for block in _blocks(path):
        text = block.decode("utf-8", "replace")
        bad += text.count("\ufffd")
        valid += len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
    return "utf-8" if valid > (0 if encoding == WESTERN else bad) else encoding


def _check_not_binary(data: bytes, path: Path) -> None:
    controls = len(data) - len(data.translate(None, _CONTROLS))
    if b"\0" in data or controls > _MAX_CONTROLS * len(data) + 1:
        raise NotTextError(
            f"{path} is binary: it holds zero bytes or control codes. Give a plain text file."
        )


def as_utf8(path: Path, encoding: str) -> Iterator[bytes]:
    """Yield the file as blocks of UTF-8. Bad bytes raise a UnicodeError that names their line."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    line, blocks, block = 1, _blocks(path), b" "
    while block:
        block = next(blocks, b"")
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
