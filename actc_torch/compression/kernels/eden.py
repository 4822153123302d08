"""Numba kernels that run the EDEN quantizer on one tile of 256 rows by 32 columns.

Work on columns goes through bands of 8 rows, 256 entries in a run, so that every loop is long.
"""

from typing import Any

import numpy as np

from ..base import FLOAT32_MAX
from ..geometry import BLOCK, COLUMNS, EDEN_LEVELS, TILE, TINY
from .primitives import INFINITY, MAGNITUDE, Ahead, Array, f32, helper, u32, words_of
from .rotation import rotate, rotate_back

BAND = BLOCK
BANDS = TILE // BAND
WORK = 4 * BAND  # floats of scratch that a call needs

LEVELS = np.zeros((5, 8), f32)
for _bits, _levels in EDEN_LEVELS.items():
    LEVELS[_bits, : len(_levels)] = _levels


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
def find_factors(x: Array, peaks: Array, factors: Array) -> bool:
    """Find the factors that scale each column's largest magnitude to 1, so no sum can overflow.

    Returns False if the tile is not finite.
    """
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
    return True


@helper
def _nearest_levels(z: Array, bits: int, rms: Array, codes: Array, overlap: Array) -> None:
    """Write the codes, and add up <z, levels> in `overlap`."""
    levels = LEVELS[bits]
    lowest = levels[0]
    for band in range(len(z) // BAND):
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
    rows: int,
    bits: int,
    key: Any,
    start: int,
    scales: Array,
    codes: Array,
    work: Array,
    ahead: Ahead,
) -> bool:
    """Fill `scales` and `codes` from `x`, which is zero-padded and is overwritten.

    Only the first `rows` of the rotated tile are coded.
    """
    columns = len(scales)
    peaks, energy, overlap, rms = work, work[BAND:], work[2 * BAND :], work[3 * BAND :]
    if columns < COLUMNS:
        _spread(x, columns)
    if not find_factors(x, peaks, rms):
        return False
    rotate(x, rms, key, start, work[BAND:], ahead)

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
    _nearest_levels(x[: rows * COLUMNS], bits, rms, codes, overlap)
    _sum_columns(overlap)
    for column in range(columns):
        ratio = energy[column] / overlap[column] / f32(BLOCK) if overlap[column] else f32(0)
        scales[column] = min(ratio * peaks[column], f32(FLOAT32_MAX))
    if columns < COLUMNS:
        _collect(codes, columns)
    return True


@helper
def add_levels(
    codes: Array, scales: Array, rows: int, bits: int, weight: float, x: Array, work: Array
) -> None:
    """Add `weight` times one message's tile to `x`, in the rotated basis of `undo_rotation`."""
    columns, factors, levels = len(scales), work, work[BAND:]
    if columns < COLUMNS:
        _spread(codes, columns)
    for column in range(COLUMNS):
        factors[column] = scales[column] * f32(weight / BLOCK) if column < columns else f32(0)
    _repeat_columns(factors)
    for code in range(1 << bits):
        levels[code] = -LEVELS[bits, code >> 1] if code & 1 else LEVELS[bits, code >> 1]
    for band in range(rows * COLUMNS // BAND):
        out, part = x[band * BAND :], codes[band * BAND :]
        if bits == 1:
            for j in range(BAND):
                out[j] += -factors[j] if part[j] else factors[j]
        else:
            for j in range(BAND):
                out[j] += factors[j] * levels[part[j]]


@helper
def undo_rotation(x: Array, columns: int, key: Any, start: int, work: Array, ahead: Ahead) -> None:
    _fill(work, 1.0)
    rotate_back(x, work, key, start, work[BAND:], ahead)
    if columns < COLUMNS:
        _collect(x, columns)


@helper
def dequantize(
    codes: Array,
    scales: Array,
    rows: int,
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
        sent, unsent = x[: rows * COLUMNS], x[rows * COLUMNS : TILE]
        for j in range(len(sent)):
            sent[j] = f32(1) - f32(2) * f32(codes[j])  # a branch here would be mispredicted
        for j in range(len(unsent)):
            unsent[j] = 0
    else:
        for code in range(1 << bits):
            work[code] = -levels[code >> 1] if code & 1 else levels[code >> 1]
        for j in range(TILE):
            x[j] = work[codes[j]]
    for column in range(COLUMNS):
        work[column] = scales[column] / f32(BLOCK) if column < columns else f32(0)
    rotate_back(x, work, key, start, work[BAND:], ahead)
    if columns < COLUMNS:
        _collect(x, columns)
