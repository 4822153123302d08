"""`Eden` for one tile of 256 rows by 32 columns.

Work on columns goes through bands of 8 rows, 256 entries in a run, so that every loop is long.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base import FLOAT32_MAX
from ..geometry import BLOCK, COLUMNS, EDEN_LEVELS, TILE
from .primitives import INFINITY, MAGNITUDE, Array, f32, helper, random_word, u32, words_of

BAND = BLOCK
BANDS = TILE // BAND
WORK = 4 * BAND  # floats of scratch that a call needs

LEVELS = np.zeros((5, 8), f32)
for _bits, _levels in EDEN_LEVELS.items():
    LEVELS[_bits, : len(_levels)] = _levels


def _butterflies(rows_apart: int) -> Callable[[Array], None]:
    """Two Hadamard stages. A constant stride lets LLVM prove that the four runs are disjoint."""
    stride = rows_apart * COLUMNS

    def two_stages(x: Array) -> None:
        for group in range(TILE // (4 * stride)):
            run = x[group * 4 * stride :]
            for j in range(stride):
                a, b, c, d = run[j], run[j + stride], run[j + 2 * stride], run[j + 3 * stride]
                run[j] = (a + b) + (c + d)
                run[j + stride] = (a - b) + (c - d)
                run[j + 2 * stride] = (a + b) - (c + d)
                run[j + 3 * stride] = (a - b) - (c - d)

    return helper(two_stages)


_stages_1_2, _stages_3_4, _stages_5_6, _stages_7_8 = (_butterflies(4**k) for k in range(4))


@helper
def _hadamard(x: Array) -> None:
    _stages_1_2(x)
    _stages_3_4(x)
    _stages_5_6(x)
    _stages_7_8(x)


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
    for j in range(COLUMNS, BAND):
        band[j % COLUMNS] += band[j]


@helper
def _repeat_columns(band: Array) -> None:
    for j in range(COLUMNS, BAND):
        band[j] = band[j % COLUMNS]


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
def _normalise(x: Array, peaks: Array) -> bool:
    """Divide each column by its largest magnitude, so that no sum can overflow."""
    _fill(peaks, 0.0)
    largest = words_of(peaks)
    for band in range(BANDS):
        words = words_of(x[band * BAND :])
        for j in range(BAND):
            largest[j] = max(largest[j], u32(words[j] & u32(MAGNITUDE)))
    for j in range(COLUMNS, BAND):
        largest[j % COLUMNS] = max(largest[j % COLUMNS], largest[j])
    for column in range(COLUMNS):
        if largest[column] >= INFINITY:
            return False
        if largest[column] == 0:
            peaks[column] = 1
    _repeat_columns(peaks)
    for band in range(BANDS):
        values = x[band * BAND :]
        for j in range(BAND):
            values[j] /= peaks[j]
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
    x: Array, bits: int, key: Any, start: int, scales: Array, codes: Array, work: Array
) -> bool:
    """Fill `scales` and `codes` from `x`, which is zero-padded and is overwritten."""
    columns = len(scales)
    peaks, energy, overlap, rms = work, work[BAND:], work[2 * BAND :], work[3 * BAND :]
    if columns < COLUMNS:
        _spread(x, columns)
    if not _normalise(x, peaks):
        return False
    for which in range(2):
        _flip_signs(x, key, start, which, energy)
        _hadamard(x)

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
    codes: Array, scales: Array, bits: int, key: Any, start: int, x: Array, work: Array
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
        _hadamard(x)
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
