"""A training text of any size, cut into windows that are read from disk on demand."""

import bisect
import functools
import hashlib
import itertools
import tempfile
import warnings
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import torch
from torch import Tensor

from .messages import Chat
from .sources import Reading, Source, find_sources
from .splits import Order
from .text_files import as_utf8

_BLOCK = 2**20  # bytes hashed at a time


class _Part(NamedTuple):
    """The location of one file's UTF-8 bytes: in the file itself, or in the converted copy."""

    path: Path | None  # None for a part of the converted copy
    offset: int
    size: int


class Corpus:
    """The text files under a path, concatenated and served as training and validation windows.

    Plain UTF-8 files are read in place. Other files are read from a temporary converted copy.
    A table's texts are put there with a blank line after each.

    Window i is `context + 1` bytes from byte `i * context`. Every twentieth is held out.
    """

    def __init__(
        self,
        path: Path,
        context: int,
        encoding: str | None = None,
        column: str | None = None,
        format: str | None = None,
    ) -> None:
        self._context = context
        self._copy: IO[bytes] | None = None
        sources = find_sources(path, Reading(encoding, column, format))
        for remark in sources.remarks:
            _warn(remark)
        if sources.held_out:
            _warn(f"Leaving out {sources.held_out[0].path}, which is named as a test set.")
        self._parts = [self._open_part(source) for source in sources.training]
        self._starts = [0, *itertools.accumulate(part.size for part in self._parts)]
        self.size = self._starts[-1]
        windows = (self.size - 1) // context
        if windows < 2:
            raise ValueError(
                f"{path} holds {self.size} bytes of text, and this model needs at least "
                f"{2 * context + 1}. Give more text, or a model with a shorter context."
            )
        self._order = Order(windows)
        self.held_out, self.trainable = self._order.held_out, self._order.trainable

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the text, which is the same however the text was saved."""
        digest = hashlib.sha256()
        for start in range(0, self.size, _BLOCK):
            digest.update(b"".join(self._read(start, min(start + _BLOCK, self.size))))
        return digest.hexdigest()[:16]

    def _open_part(self, source: Source) -> _Part:
        file = source.path
        if source.format != "text":
            return self._convert(file, _documents_in(source))
        if source.is_plain_utf8:
            return _Part(file, 0, file.stat().st_size)
        return self._convert(file, as_utf8(file, source.encoding))

    def _converted(self) -> IO[bytes]:
        if self._copy is None:
            self._copy = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._copy.close)
        return self._copy

    def _convert(self, file: Path, blocks: Iterable[bytes]) -> _Part:
        copy = self._converted()
        offset = copy.tell()
        try:
            copy.writelines(blocks)
            copy.flush()
        except OSError as error:
            raise OSError(
                f"Converting {file} to UTF-8 in {tempfile.gettempdir()} failed ({error}). If that "
                "disk is full, point TMPDIR at another."
            ) from error
        return _Part(None, offset, copy.tell() - offset)

    def _read(self, start: int, stop: int) -> Iterator[bytes]:
        while start < stop:
            index = bisect.bisect_right(self._starts, start) - 1
            path, offset, _ = self._parts[index]
            count = min(stop, self._starts[index + 1]) - start
            offset += start - self._starts[index]
            if path is None:
                data = _read_at(self._converted(), offset, count)
            else:
                with path.open("rb", buffering=0) as file:
                    data = _read_at(file, offset, count)
            if len(data) < count:
                raise OSError(f"{path} has shrunk since the start. Restore it, and resume.")
            yield data
            start += count

    def _windows(self, indices: Iterable[int]) -> Tensor:
        length = self._context
        parts = (part for i in indices for part in self._read(i * length, (i + 1) * length + 1))
        data = torch.frombuffer(bytearray().join(parts), dtype=torch.uint8)
        return data.view(-1, length + 1).long()

    def batch(self, first: int, count: int, seed: int) -> Tensor:
        """Return `count` training windows, from position `first` of an endless shuffled order."""
        return self._windows(self._order.training(first, count, seed))

    def validation(self, limit: int) -> Tensor:
        """At most `limit` held-out windows, spread evenly over the text."""
        return self._windows(self._order.validation(limit))


def _documents_in(source: Source) -> Iterator[bytes]:
    for record in source.records():
        if isinstance(record, Chat):
            raise ValueError(
                f"{record.place} is a chat, and --model gpt has no chat template. Fine-tune a "
                "pretrained model, or name one column of plain text with --column."
            )
        yield record.encode() + b"\n\n"


def _read_at(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
