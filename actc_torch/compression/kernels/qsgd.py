"""Numba kernels that run block-scaled stochastic rounding (`qsgd:B`) on one tile."""

from typing import Any

import numpy as np

from ..geometry import BLOCK, TINY
from .primitives import (
    INFINITY,
    MAGNITUDE,
    Ahead,
    Array,
    f32,
    helper,
    prefetch,
    random_word,
    u32,
    words_of,
)

HALF = BLOCK // 2


@helper
def _round(level: Any, levels: Any, cell: Any) -> Any:
    draw = f32(np.int32(cell)) * f32(2.0**-16)
    return np.int32(min(level + (levels + f32(2.0**-17)) + draw, levels + levels))


@helper
def quantize(
    x: Array, bits: int, key: Any, start: int, scales: Array, codes: Array, ahead: Ahead
) -> bool:
    """Fill `scales` and `codes` from the zero-padded `x`. Return False if `x` is not finite."""
    levels = f32((1 << (bits - 1)) - 1)
    for block in range(len(scales)):
        values = x[block * BLOCK :]
        words = words_of(values)
        prefetch(ahead[0], block)
        peak = u32(0)
        for j in range(BLOCK):  # magnitudes order like their bits, and integer max vectorises
            peak = max(peak, u32(words[j] & u32(MAGNITUDE)))
        if peak >= INFINITY:
            return False
        words_of(scales)[block] = peak
        largest = scales[block] if peak else f32(1)
        if largest < TINY:  # its reciprocal could overflow
            largest *= f32(1 / TINY)
            for j in range(BLOCK):
                values[j] *= f32(1 / TINY)
        factor = levels / largest
        out = codes[block * BLOCK :]
        prefetch(ahead[1], block)
        position = u32((start + block * BLOCK) // 2)
        for j in range(HALF):
            word = random_word(key, u32(position + u32(j)))
            out[j] = _round(values[j] * factor, levels, u32(word >> u32(16)))
            out[HALF + j] = _round(values[HALF + j] * factor, levels, u32(word & u32(0xFFFF)))
        prefetch(ahead[2], block)
    return True


@helper
def dequantize(codes: Array, scales: Array, bits: int, x: Array, ahead: Ahead) -> None:
    levels = f32((1 << (bits - 1)) - 1)
    step = f32(1 / levels)
    for block in range(len(scales)):
        prefetch(ahead[0], block)
        source, out, scale = codes[block * BLOCK :], x[block * BLOCK :], scales[block]
        for j in range(BLOCK):
            out[j] = min((f32(source[j]) - levels) * step, f32(1)) * scale
