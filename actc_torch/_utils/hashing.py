"""Short hashes, by which agents and checkpoints compare settings, messages and weights."""

import hashlib
import json
import zlib

import numpy as np

_ROW = 512  # 64-bit words


def fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def checksum(data: memoryview) -> int:
    """The CRC-32 of the row sums and column sums of the data's words, and of what is left over.

    A CRC of every byte would be a fifth of a round's cost. Damage escapes the sums only if it
    cancels in each row and each column at once.
    """
    rows = len(data) // (8 * _ROW)
    crc = zlib.crc32(data[8 * _ROW * rows :])
    if rows:
        words = np.frombuffer(data, "<u8", rows * _ROW).reshape(rows, _ROW)
        for axis in (0, 1):
            crc = zlib.crc32(words.sum(axis).data, crc)
    return crc
