"""The envelope of a message: header, payload, then a checksum and an end mark."""

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch

from ..errors import MessageError
from ..memory import zeros

WIRE_VERSION = 1

_HEADER = struct.Struct("<HHIQQQQQ")  # version, then the fields of Header, then the payload's size
_TRAILER = struct.Struct("<I4s")
_END = b"ACTC"
_UNWRITTEN = b"\xa5" * 8
_ROW = 512  # 64-bit words

OVERHEAD = _HEADER.size + _TRAILER.size


class Kind(IntEnum):
    DATA = 1
    # The rest have no payload. They stand in for the message that a neighbour expects next.
    LEFT = 2
    NON_FINITE = 3
    LOST = 4
    DAMAGED = 5


class Header(NamedTuple):
    kind: int
    chunk: int
    sender: int
    round: int
    # News that spreads from neighbour to neighbour. For a fault: who caused it, and in which round.
    first: int
    second: int


class Frame:
    """A reusable buffer for one message."""

    def __init__(self, payload_bytes: int, receiving: bool = False) -> None:
        size = payload_bytes + OVERHEAD
        # gloo aborts the process on a message longer than the buffer. The spare room is never
        # written, so it takes no memory, and lets such a message be reported instead.
        self.tensor = zeros(2 * size if receiving else size, torch.uint8, torch.device("cpu"), True)
        self.payload = self.tensor[_HEADER.size : _HEADER.size + payload_bytes]
        self._bytes = np.asarray(self.tensor.numpy()).data
        self._payload_bytes = payload_bytes

    def seal(self, header: Header) -> None:
        end = _HEADER.size + self._payload_bytes
        _HEADER.pack_into(self._bytes, 0, WIRE_VERSION, *header, self._payload_bytes)
        _TRAILER.pack_into(self._bytes, end, _checksum(self._bytes[:end]), _END)

    def clear(self) -> None:
        """gloo accepts a short message silently, so wipe what would make the last one pass."""
        end = _HEADER.size + self._payload_bytes
        self._bytes[: _HEADER.size] = bytes(_HEADER.size)
        self._bytes[end : end + _TRAILER.size + 8] = bytes(_TRAILER.size) + _UNWRITTEN

    def open(self, sender: int, round_: int, chunk: int) -> Header:
        """The header, once the message has proved to be the one expected."""
        version, *fields, length = _HEADER.unpack_from(self._bytes)
        header = Header(*fields)
        expected = self._payload_bytes if header.kind == Kind.DATA else 0
        end = _HEADER.size + expected
        checksum, mark = _TRAILER.unpack_from(self._bytes, end)
        after = self._bytes[end + _TRAILER.size : end + _TRAILER.size + 8]
        if version != WIRE_VERSION or header.kind not in tuple(Kind):
            fault = "has a damaged header"
        elif length != expected or mark != _END or (expected and after != _UNWRITTEN):
            fault = f"has the wrong length (its payload should be {expected} bytes)"
        elif checksum != _checksum(self._bytes[:end]):
            fault = "has damaged content (its checksum fails)"
        elif header.kind == Kind.DATA and header.round != round_:
            fault = f"belongs to round {header.round}"
        elif (header.sender, header.chunk) != (sender, chunk):
            fault = f"is chunk {header.chunk} of agent {header.sender}"
        else:
            return header
        raise rejected(sender, round_, fault)


def _checksum(data: memoryview) -> int:
    """The CRC-32 of the row sums and column sums of the data's words, and of what is left over.

    A CRC of every byte would be a fifth of a round's cost. Damage escapes the sums only if it
    cancels in each row and each column at once.
    """
    rows = len(data) // (8 * _ROW)
    checksum = zlib.crc32(data[8 * _ROW * rows :])
    if rows:
        words = np.frombuffer(data, "<u8", rows * _ROW).reshape(rows, _ROW)
        for axis in (0, 1):
            checksum = zlib.crc32(words.sum(axis).data, checksum)
    return checksum


def rejected(sender: int, round_: int, fault: str) -> MessageError:
    return MessageError(
        f"The message from agent {sender} for round {round_} {fault}, and was not applied. Check "
        "that agent's software, memory and link, then resume from a checkpoint.",
        sender,
    )
