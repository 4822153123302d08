"""A training text of any size, cut into windows that are read from disk on demand."""

import bisect
import itertools
import math
import os
import tempfile
import warnings
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import torch
from torch import Tensor

from ..compression.randomness import message_seed
from .text_files import WESTERN, NotTextError, as_utf8, find_encoding, is_plain_utf8, looks_western

_HELD_OUT_EVERY = 20  # windows
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Part(NamedTuple):
    """The location of one file's UTF-8 bytes: in the file itself, or in the converted copy."""

    path: Path | None  # None for a part of the converted copy
    offset: int
    size: int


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


def check_text(path: Path, encoding: str | None = None) -> None:
    """Raise ValueError if `path` has no text file. Only the start of each file is read."""
    refusals = []
    for file in files_under(path):
        try:
            find_encoding(file, encoding)
            return
        except NotTextError as error:
            refusals.append(error)
    raise _no_text(path, refusals)


def _no_text(path: Path, refusals: list[NotTextError]) -> ValueError:
    if path.is_file():
        return refusals[0]
    cause = refusals[0] if refusals else "Put text files in it."
    return ValueError(f"The folder {path} holds no text. {cause}")


class Corpus:
    """The text files under a path, concatenated and served as training and validation windows.

    Plain UTF-8 files are read in place. Other files are read from a temporary converted copy.

    Window i is `context + 1` bytes from byte `i * context`. Every twentieth is held out.
    """

    def __init__(self, path: Path, context: int, encoding: str | None = None) -> None:
        self._context = context
        self._copy: IO[bytes] | None = None
        self._guessed: list[Path] = []
        self._parts: list[_Part] = []
        refusals = []
        for file in files_under(path):
            try:
                self._parts.append(self._open_part(file, encoding))
            except NotTextError as error:
                refusals.append(error)
        if not self._parts:
            raise _no_text(path, refusals)
        if refusals:
            _warn(f"Skipping {len(refusals)} files in {path}. The first: {refusals[0]}")
        if self._guessed:
            _warn(
                f"Reading {len(self._guessed)} file(s) as {WESTERN} (Western European), since "
                f"they are not UTF-8; the first is {self._guessed[0]}. If that is wrong, give "
                "--encoding."
            )
        self._starts = [0, *itertools.accumulate(part.size for part in self._parts)]
        self.size = self._starts[-1]
        windows = (self.size - 1) // context
        if windows < 2:
            raise ValueError(
                f"{path} holds {self.size} bytes of text, and this model needs at least "
                f"{2 * context + 1}. Give more text, or a model with a shorter context."
            )
        self.held_out = math.ceil(windows / _HELD_OUT_EVERY)
        self.trainable = windows - self.held_out
        # Steps of this length visit every window once, and any few of them lie far apart.
        strides = itertools.count(round(_GOLDEN * self.trainable))
        self._stride = next(s for s in strides if math.gcd(s, self.trainable) == 1)

    def _open_part(self, file: Path, stated: str | None) -> _Part:
        encoding = find_encoding(file, stated)
        try:
            if encoding == "utf-8" and is_plain_utf8(file):
                return _Part(file, 0, file.stat().st_size)
            return self._convert(file, encoding)
        except UnicodeError:
            if stated or encoding != "utf-8" or not looks_western(file):
                raise
        self._guessed.append(file)
        return self._convert(file, WESTERN)

    def _converted(self) -> IO[bytes]:
        if self._copy is None:
            self._copy = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._copy.close)
        return self._copy

    def _convert(self, file: Path, encoding: str) -> _Part:
        copy = self._converted()
        offset = copy.tell()
        try:
            copy.writelines(as_utf8(file, encoding))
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
        """Return `count` training windows, from position `first` of an endless shuffled order.

        Each epoch of that order holds every training window once.
        """
        indices = []
        for position in range(first, first + count):
            epoch, place = divmod(position, self.trainable)
            index = (place * self._stride + message_seed(seed, 0, epoch)) % self.trainable
            indices.append(index + index // (_HELD_OUT_EVERY - 1) + 1)
        return self._windows(indices)

    def validation(self, limit: int) -> Tensor:
        """At most `limit` held-out windows, spread evenly over the text."""
        count = min(limit, self.held_out)
        return self._windows(k * self.held_out // count * _HELD_OUT_EVERY for k in range(count))


def _read_at(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
