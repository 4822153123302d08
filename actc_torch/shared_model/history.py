"""The recent moves of the shared model, from which an agent that was away can catch up.

A *move* is an owner's message to all. It takes 1 or 2 bits an entry, where the values take 32. A
fragment's *version* is a checksum of its values, so it can be found for a copy from any source.
"""

import contextlib
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Iterable
from typing import IO, NamedTuple

from torch import Tensor

from .._utils.hashing import checksum
from .fragments import Fragment
from .storage import HostCopy

_KEPT_BYTES = 3  # for each entry. Beyond 4, the values are shorter than the moves.


def version_of(values: Tensor) -> int:
    return checksum(values.numpy().data.cast("B"))


class Move(NamedTuple):
    """An owner's message for one fragment, with what it takes to decode it."""

    spec: str  # of the compressor
    seed: int
    payload: bytes


class _Entry(NamedTuple):
    """A move whose payload is in the file."""

    before: int  # the version that the move applies to
    spec: str
    seed: int
    start: int  # in the bytes that the file has ever taken
    size: int


class _RingFile:
    """A temporary file that holds the last `capacity` bytes. Without a disk it holds nothing."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._end = capacity, 0
        self._file: IO[bytes] | None = None
        with contextlib.suppress(OSError):
            self._file = tempfile.TemporaryFile(prefix="actc-moves-")  # noqa: SIM115
            weakref.finalize(self, _close, self._file)

    def holds(self, start: int) -> bool:
        return self._file is not None and self._end - start <= self._capacity

    def append(self, data: bytes) -> int:
        """Returns where the data starts. It is never split at the end of the file."""
        if len(data) > (room := self._capacity - self._end % self._capacity):
            self._end += room
        start, self._end = self._end, self._end + len(data)
        try:
            if self._file and self.holds(start):
                self._file.seek(start % self._capacity)
                self._file.write(data)
                self._file.flush()
        except OSError:  # the disk is full
            _close(self._file)
            self._file = None
        return start

    def read(self, start: int, size: int) -> bytes:
        assert self._file is not None
        self._file.seek(start % self._capacity)
        return self._file.read(size)


def _close(file: IO[bytes] | None) -> None:
    with contextlib.suppress(OSError):
        if file:
            file.close()


class History:
    """The shared model's versions and its last moves. Other threads may ask it what they lack."""

    def __init__(self, shared: HostCopy) -> None:
        self._shared, self._lock = shared, threading.Lock()
        self._file = _RingFile(_KEPT_BYTES * sum(map(len, shared.flat)))
        self._entries: dict[Fragment, deque[_Entry]] = {}
        self.versions: dict[Fragment, int] = {}

    def track(self, fragments: Iterable[Fragment]) -> None:
        """From now on the model has these fragments. Those that it had keep their moves."""
        with self._lock:
            known, read = self.versions, self._shared.read
            self.versions = {f: known[f] if f in known else version_of(read(f)) for f in fragments}
            self._entries = {each: self._entries.get(each, deque()) for each in self.versions}

    def apply(self, fragment: Fragment, move: Move, values: Tensor, version: int) -> None:
        """Set the fragment to the `values` that the move leads to."""
        with self._lock:
            self._shared.write(fragment, values)
            entries, start = self._entries[fragment], self._file.append(move.payload)
            before, self.versions[fragment] = self.versions[fragment], version
            entries.append(_Entry(before, move.spec, move.seed, start, len(move.payload)))
            while entries and not self._file.holds(entries[0].start):
                entries.popleft()

    def _since(self, fragment: Fragment, version: int | None) -> list[_Entry] | None:
        found: list[_Entry] = []
        if version == self.versions[fragment]:
            return found
        for entry in reversed(self._entries[fragment]):
            if not self._file.holds(entry.start):
                break
            found.append(entry)
            if entry.before == version:
                is_shorter = sum(each.size for each in found) < fragment.nbytes
                return found[::-1] if is_shorter else None
        return None

    def bytes_lacking(self, fragment: Fragment, version: int | None) -> int:
        with self._lock:
            entries = self._since(fragment, version)
        return fragment.nbytes if entries is None else sum(each.size for each in entries)

    def lacking(self, fragment: Fragment, version: int | None) -> tuple[list[Move] | Tensor, int]:
        """The moves since that version, or else a copy of the values, and the latest version."""
        with self._lock:
            entries, latest = self._since(fragment, version), self.versions[fragment]
            if entries is None:
                return self._shared.read(fragment).clone(), latest
            read = self._file.read
            return [Move(e.spec, e.seed, read(e.start, e.size)) for e in entries], latest
