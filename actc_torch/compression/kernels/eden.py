"""`Eden` for one tile of 256 rows by 32 columns.

Work on columns goes through bands of 8 rows, 256 entries in a run, so that every loop is long.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base import FLOAT32_MAX
from ..geometry import BLOCK, COLUMNS, EDEN_LEVELS, TILE, TINY
from .primitives import (
    INFINITY,
    MAGNITUDE,
    Ahead,
    Array,
    f32,
    helper,
    prefetch_lines,
    random_word,
    u32,
    words_of,
)

BAND = BLOCK
BANDS = TILE // BAND
_QUARTER = BLOCK // 4
WORK = 4 * BAND  # floats of scratch that a call needs

LEVELS = np.zeros((5, 8), f32)
for _bits, _levels in EDEN_LEVELS.items():
    LEVELS[_bits, : len(_levels)] = _levels


def _butterflies(rows_apart: int) -> Callable[[Array, Ahead, int], None]:
    """Two Hadamard stages. A constant stride lets LLVM prove that the four rows are disjoint.

    They touch no memory beyond the cache, so each row also fetches a line of what comes next.
    """
    stride = rows_apart * COLUMNS

    def two_stages(x: Array, ahead: Ahead, line: int) -> None:
        for row in range(_QUARTER):
            prefetch_lines(ahead, line + row)
            run = x[(row // rows_apart * 4 * rows_apart + row % rows_apart) * COLUMNS :]
            for j in range(COLUMNS):
                a, b, c, d = run[j], run[j + stride], run[j + 2 * stride], run[j + 3 * stride]
                run[j] = (a + b) + (c + d)
                run[j + stride] = (a - b) + (c - d)
                run[j + 2 * stride] = (a + b) - (c + d)
                run[j + 3 * stride] = (a - b) - (c - d)

    return helper(two_stages)


_stages_1_2, _stages_3_4, _stages_5_6, _stages_7_8 = (_butterflies(4**k) for k in range(4))


@helper
def _hadamard(x: Array, ahead: Ahead, which: int) -> None:
    line = which * 4 * _QUARTER
    _stages_1_2(x, ahead, line)
    _stages_3_4(x, ahead, line + _QUARTER)
    _stages_5_6(x, ahead, line + 2 * _QUARTER)
    _stages_7_8(x, ahead, line + 3 * _QUARTER)


@helper
def _flip_signs(x: Array, key: Any, start: int, which: int, work: Array) -> None:
    draws = words_of(work)
    position = (start // TILE * 2 + which) * BAND
    for j in range(BAND):
        draws[j] = random_word(key, position + j)
    for band in range(BANDS):
        words = words_of(x[band * BAND :])
        for j in range(BAND):
            words[j] ^= u32(draws[j] << u32(31))
            draws[j] >>= u32(1)


@helper
def _fill(band: Array, value: float) -> None:
    for j in range(BAND):
        band[j] = value


@helper
def _sum_columns(band: Array) -> None:
    for j in range(COLUMNS):
        total = band[j]
        for row in range(1, BAND // COLUMNS):
            total += band[row * COLUMNS + j]
        band[j] = total


@helper
def _repeat_columns(band: Array) -> None:
    for j in range(BAND - COLUMNS):
        band[COLUMNS + j] = band[j]


@helper
def _spread(values: Array, columns: int) -> None:
    """Widen rows of `columns` entries to the full tile, in place."""
    for row in range(BLOCK - 1, -1, -1):
        for column in range(COLUMNS - 1, -1, -1):
            used = column < columns
            values[row * COLUMNS + column] = values[row * columns + column] if used else 0


@helper
def _collect(values: Array, columns: int) -> None:
    for row in range(BLOCK):
        for column in range(columns):
            values[row * columns + column] = values[row * COLUMNS + column]


@helper
def _normalise(x: Array, peaks: Array, factors: Array) -> bool:
    """Divide each column by its largest magnitude, so that no sum can overflow."""
    _fill(peaks, 0.0)
    largest = words_of(peaks)
    for band in range(BANDS):
        words = words_of(x[band * BAND :])
        for j in range(BAND):
            largest[j] = max(largest[j], u32(words[j] & u32(MAGNITUDE)))
    for j in range(COLUMNS):
        peak = largest[j]
        for row in range(1, BAND // COLUMNS):
            peak = max(peak, largest[row * COLUMNS + j])
        largest[j] = peak
    for column in range(COLUMNS):
        if largest[column] >= INFINITY:
            return False
        if largest[column] == 0:
            peaks[column] = 1
        factors[column] = f32(1) / peaks[column]
        if peaks[column] < TINY:  # its reciprocal could overflow
            factors[column] = f32(1) / (peaks[column] * f32(1 / TINY))
            for row in range(BLOCK):
                x[row * COLUMNS + column] *= f32(1 / TINY)
    _repeat_columns(factors)
    for band in range(BANDS):
        values = x[band * BAND :]
        for j in range(BAND):
            values[j] *= factors[j]
    return True


@helper
def _nearest_levels(z: Array, bits: int, rms: Array, codes: Array, overlap: Array) -> None:
    """Write the codes, and add up <z, levels> in `overlap`."""
    levels = LEVELS[bits]
    lowest = levels[0]
    for band in range(BANDS):
        values, out = z[band * BAND :], codes[band * BAND :]
        for j in range(BAND):
            out[j] = values[j] < 0
            overlap[j] += abs(values[j]) * lowest
        for level in range(1, 1 << (bits - 1)):
            threshold = (levels[level] + levels[level - 1]) / f32(2)
            rise = levels[level] - levels[level - 1]
            for j in range(BAND):
                above = abs(values[j]) > threshold * rms[j]
                out[j] += np.uint8(2) if above else np.uint8(0)
                overlap[j] += abs(values[j]) * (rise if above else f32(0))


@helper
def quantize(
    x: Array,
    bits: int,
    key: Any,
    start: int,
    scales: Array,
    codes: Array,
    work: Array,
    ahead: Ahead,
) -> bool:
    """Fill `scales` and `codes` from `x`, which is zero-padded and is overwritten."""
    columns = len(scales)
    peaks, energy, overlap, rms = work, work[BAND:], work[2 * BAND :], work[3 * BAND :]
    if columns < COLUMNS:
        _spread(x, columns)
    if not _normalise(x, peaks, rms):
        return False
    for which in range(2):
        _flip_signs(x, key, start, which, energy)
        _hadamard(x, ahead, which)

    _fill(energy, 0.0)
    for band in range(BANDS):
        values = x[band * BAND :]
        for j in range(BAND):
            energy[j] += values[j] * values[j]
    _sum_columns(energy)
    for column in range(COLUMNS):
        rms[column] = np.sqrt(energy[column] / f32(BLOCK))
    _repeat_columns(rms)
    _fill(overlap, 0.0)
    _nearest_levels(x, bits, rms, codes, overlap)
    _sum_columns(overlap)
    for column in range(columns):
        ratio = energy[column] / overlap[column] / f32(BLOCK) if overlap[column] else f32(0)
        scales[column] = min(ratio * peaks[column], f32(FLOAT32_MAX))
    if columns < COLUMNS:
        _collect(codes, columns)
    return True


@helper
def dequantize(
    codes: Array,
    scales: Array,
    bits: int,
    key: Any,
    start: int,
    x: Array,
    work: Array,
    ahead: Ahead,
) -> None:
    columns = len(scales)
    if columns < COLUMNS:
        _spread(codes, columns)
    levels = LEVELS[bits]
    if bits == 1:
        for j in range(TILE):
            x[j] = f32(-1) if codes[j] else f32(1)
    else:
        for code in range(1 << bits):
            work[code] = -levels[code >> 1] if code & 1 else levels[code >> 1]
        for j in range(TILE):
            x[j] = work[codes[j]]
    for which in range(1, -1, -1):
        _hadamard(x, ahead, which)
        _flip_signs(x, key, start, which, work)

    for column in range(COLUMNS):
        work[column] = scales[column] / f32(BLOCK) if column < columns else f32(0)
    _repeat_columns(work)
    for band in range(BANDS):
        values = x[band * BAND :]
        for j in range(BAND):
            values[j] = max(min(values[j] * work[j], f32(FLOAT32_MAX)), f32(-FLOAT32_MAX))
    if columns < COLUMNS:
        _collect(x, columns)
