"""The log of one fragment: its version, and the moves that led there.

A move takes 1 or 2 bits an entry, where the values take 32. So a copy that is behind is best
brought up by moves. The log finds a copy by its checksum, whatever source it came from.
"""

import contextlib
import weakref
from collections import deque
from typing import IO, NamedTuple, cast

from torch import Tensor

from .._utils.cache import nameless_file
from .._utils.hashing import checksum
from .messages import UNKNOWN, Move, pack, ranks_in, unpack


def checksum_of(values: Tensor) -> int:
    return checksum(values.numpy().data.cast("B"))


class RingFile:
    """A temporary file that holds the last `capacity` bytes. Without a disk it holds nothing."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._end = max(capacity, 1), 0
        self._file: IO[bytes] | None = None
        with contextlib.suppress(OSError):
            self._file = nameless_file() if capacity else None
            weakref.finalize(self, close_quietly, self._file)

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
            close_quietly(self._file)
            self._file = None
        return start

    def read(self, start: int, size: int) -> bytes:
        assert self._file is not None
        self._file.seek(start % self._capacity)
        return self._file.read(size)


def close_quietly(file: IO[bytes] | None) -> None:
    with contextlib.suppress(OSError):
        if file:
            file.close()


class _Entry(NamedTuple):
    """A move that is in the file."""

    before: int  # the checksum of the values that it applies to
    start: int  # in the bytes that the file has ever taken
    size: int


class Log:
    """The version of an agent's copy of one fragment, its last moves, and perhaps the next."""

    def __init__(self, file: RingFile, nbytes: int, version: int, checksum_: int) -> None:
        """`nbytes` is the size of the fragment's values."""
        self.version, self.checksum = version, checksum_
        #: The move to the next version, from when it has come until it is applied.
        self.next: Move | None = None
        #: At the own pace: for each agent, the last version that has dealt with a report of its.
        self.ledger: dict[int, int] = {}
        self._file, self._nbytes, self._entries = file, nbytes, deque[_Entry]()
        #: The last move, behind the checksum that it applies to. A member may yet lack it.
        self.last: tuple[int, Move] | None = None

    @property
    def head(self) -> tuple[int, int]:
        """The highest version that the agent holds, applied or not, and its checksum."""
        return (
            (self.next.version, self.next.checksum) if self.next else (self.version, self.checksum)
        )

    @property
    def latest(self) -> tuple[Move, ...]:
        """The move to the head, if it is known."""
        return (self.next,) if self.next else self.last[1:] if self.last else ()

    def append(self, move: Move) -> None:
        data, entries = pack(move), self._entries
        entries.append(_Entry(self.checksum, self._file.append(data), len(data)))
        while entries and not self._file.holds(entries[0].start):
            entries.popleft()
        self.last, self.next = (self.checksum, move), None
        self.ledger |= dict.fromkeys(ranks_in(move.included), move.version)
        self.version, self.checksum = move.version, move.checksum

    def restart(self, version: int, checksum_: int, latest: tuple[Move, ...] = ()) -> None:
        """The copy has been set to other values, or has only lost or found its version."""
        if checksum_ != self.checksum or UNKNOWN not in (version, self.version):
            self.last = (UNKNOWN, latest[0]) if latest else None
            self._entries.clear()
        self.version, self.checksum = version, checksum_

    def moves_since(self, version: int, checksum_: int) -> tuple[Move, ...] | None:
        """Those from that copy to the head. None if they are gone, or the values are shorter."""
        if (route := self._route(version, checksum_)) is None:
            return None
        stored = (unpack(self._file.read(entry.start, entry.size))[0] for entry in route[0])
        return *cast(list[Move], list(stored)), *route[1]

    def bytes_since(self, version: int, checksum_: int) -> int:
        if (route := self._route(version, checksum_)) is None:
            return self._nbytes
        return sum(entry.size for entry in route[0]) + sum(len(move.payload) for move in route[1])

    def _route(self, version: int, checksum_: int) -> tuple[list[_Entry], tuple[Move, ...]] | None:
        """The moves in the file, and then those in memory."""
        if checksum_ == UNKNOWN:
            return None
        # A fragment at rest has one checksum in many versions, and a member needs each move.
        if checksum_ == self.head[1] and (version == UNKNOWN or version + 1 != self.head[0]):
            return [], ()
        following = (self.next,) if self.next else ()
        if following and checksum_ == self.checksum:
            return [], following
        if self.last and checksum_ == self.last[0]:
            return [], (self.last[1], *following)
        found: list[_Entry] = []
        for entry in reversed(self._entries):
            found.append(entry)
            if not self._file.holds(entry.start) or sum(e.size for e in found) >= self._nbytes:
                break
            if entry.before == checksum_:
                return found[::-1], following
        return ([], ()) if checksum_ == self.head[1] else None
