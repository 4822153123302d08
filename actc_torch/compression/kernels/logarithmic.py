"""Numba kernels for the 4-bit logarithmic codec of non-negative values.

The codes of half a block occupy the same nibble of consecutive bytes.
"""

import numba
import numpy as np

from ..geometry import ABSENT, BLOCK, LARGEST_BFLOAT16, LOG_LEVELS, LOG_RANGE, NAN_BFLOAT16
from .primitives import Array, borrow, bytes_at, f32, helper, kernel, pointer

i32 = np.int32
HALF = BLOCK // 2


@helper
def _levels(payload: Array, n: int) -> Array:
    return numba.carray(pointer(payload.ctypes.data), (2, n // BLOCK), np.int16)


@helper
def _codes(payload: Array, n: int, start: int) -> tuple[Array, np.int32]:
    """The bytes of the half block at `start`, and the shift of its nibble."""
    address = np.int64(payload.ctypes.data) + 4 * n // BLOCK + start % (n // 2)
    return bytes_at(address, np.int64(HALF)), i32(4 * (start // (n // 2)))


@helper
def _logarithm(word: np.int32) -> np.int32:
    """The upper 16 bits of a float, which serve as its logarithm. Negative if it is absent."""
    log = i32(word >> i32(16))
    return log if log <= i32(LARGEST_BFLOAT16) else i32(-1)


@kernel
def encode(values: Array, payload: Array) -> None:
    n, levels = len(values), _levels(payload, len(values))
    for block in range(n // BLOCK):
        words = numba.carray(pointer(values.ctypes.data + 4 * BLOCK * block), BLOCK, i32)
        top, least = i32(0), i32(LARGEST_BFLOAT16)
        for j in range(BLOCK):
            log = _logarithm(words[j])
            top, least = max(top, log), min(least, log if log > 0 else i32(LARGEST_BFLOAT16))
        lowest = max(min(least, top), top - LOG_RANGE)
        spacing = (top - lowest) // LOG_LEVELS + 1
        levels[0, block], levels[1, block] = lowest, spacing
        origin, inverse = f32(lowest - spacing - 0.5), f32(1 / spacing)
        for start in (0, HALF):
            codes, shift = _codes(payload, n, block * BLOCK + start)
            kept, part = i32(15 if shift else 0), words[start:]
            for j in range(HALF):
                log = _logarithm(part[j])
                code = min(max(i32((f32(log) - origin) * inverse), i32(0)), i32(LOG_LEVELS))
                code = i32(ABSENT) if log < 0 else code
                codes[j] = (codes[j] & kept) | i32(code << shift)


@helper
def _decode(payload: Array, n: int, start: int, words: Array) -> None:
    """Decode half a block into `words`, with NaN for absent values."""
    levels, (codes, shift) = _levels(payload, n), _codes(payload, n, start)
    spacing = i32(levels[1, start // BLOCK])
    origin = i32(levels[0, start // BLOCK] - spacing)
    for j in range(len(codes)):
        code = i32(i32(codes[j]) >> shift & 15)
        log = min(max(i32(origin + code * spacing), i32(0)), i32(LARGEST_BFLOAT16))
        log = i32(NAN_BFLOAT16) if code == i32(ABSENT) else log
        words[j] = i32(log << 16) if code else i32(0)


@kernel
def add_difference(total: Array, theirs: Array, own: Array, weight: float) -> None:
    total, n, scratch = borrow(total), len(total), np.empty(BLOCK, f32)
    words = numba.carray(pointer(scratch.ctypes.data), BLOCK, i32)
    for start in range(0, n, HALF):
        _decode(theirs, n, start, words)
        _decode(own, n, start, words[HALF:])
        out = total[start : start + HALF]
        for j in range(len(out)):
            difference = scratch[j] - scratch[HALF + j]
            out[j] += f32(weight) * (f32(0) if np.isnan(difference) else difference)
