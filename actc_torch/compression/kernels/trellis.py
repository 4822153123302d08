"""Numba kernels for EDEN at 1 bit an entry, with a trellis-coded quantizer in place of the sign.

In trellis-coded quantization (Marcellin and Fischer, 1990), an entry's level follows from its own
bit and the three bits before it. The Viterbi algorithm finds the bits whose levels are nearest to a
whole block. The variance of the error is then 0.44 of a block's energy, where signs leave 0.57.

A payload holds a float32 scale for each block of 256 consecutive entries, and then their bits.
"""

from typing import Any

import numpy as np

from ..base import FLOAT32_MAX
from ..geometry import BLOCK, COLUMNS, TILE
from ..randomness import MASK
from .eden import find_factors
from .primitives import Array, blocks_in, borrow, f32, helper, kernel, scramble, u32, words_of
from .rotation import rotate, rotate_back

STATES = 8  # a state is the last three bits, and a window the last four, with the newest lowest
#: By window, after Ungerboeck's code. They are whole numbers, so that decoding rounds nothing.
LEVELS = np.array(
    [4 * ((w & 0b1011).bit_count() % 2) + 2 * (w >> 2 & 1) - 3 for w in range(2 * STATES)], f32
)
_UNIT = 0.4  # the best size of a level of 1, relative to a block's root mean square
_BYTES = BLOCK // 8
_WORK = 4 * BLOCK  # floats


@helper
def _search(z: Array, columns: int, costs: Array, choices: Array) -> None:
    """The Viterbi algorithm's forward pass down each column of the tile `z`.

    Bit s of a choice is the oldest bit of the best window into state s. `costs` has two rows for
    each state, which are used in turn. The final costs are in its first half.
    """
    for j in range(STATES * COLUMNS):
        costs[j] = 0 if j < COLUMNS else np.inf  # a block starts in state 0
    for row in range(BLOCK):
        values, chosen = z[row * COLUMNS :], choices[row * COLUMNS :]
        old, new = costs[row % 2 * STATES * COLUMNS :], costs[(1 - row % 2) * STATES * COLUMNS :]
        for j in range(columns):
            chosen[j] = 0
        for state in range(STATES):
            first, second = LEVELS[state], LEVELS[state + STATES]
            from_first = old[state // 2 * COLUMNS :]
            from_second = old[(state + STATES) // 2 * COLUMNS :]
            best, flag = new[state * COLUMNS :], u32(1 << state)
            for j in range(columns):
                one = from_first[j] + (values[j] - first) * (values[j] - first)
                other = from_second[j] + (values[j] - second) * (values[j] - second)
                best[j] = other if other < one else one
                chosen[j] |= flag if other < one else u32(0)


@helper
def _trace_back(z: Array, costs: Array, choices: Array, packed: Array) -> float:
    """Write the best bits of the column with which the arguments begin. Returns <z, levels>."""
    state = np.uint64(np.argmin(costs[: STATES * COLUMNS : COLUMNS]))
    overlap, byte = f32(0), np.int64(0)
    for row in range(BLOCK - 1, -1, -1):
        at, one = np.uint64(row * COLUMNS), np.uint64(1)
        window = state + (choices[at] >> state & one) * np.uint64(STATES)
        overlap += z[at] * LEVELS[window]
        byte = byte << 1 | np.int64(window & one)
        packed[np.uint64(row >> 3)] = byte & 255
        state = window >> one
    return overlap  # type: ignore[return-value]


@helper
def _encode_tile(
    values: Array, key: Any, start: int, scales: Array, packed: Array, memory: Array
) -> bool:
    x, choices, work = memory[:TILE], words_of(memory[TILE : 2 * TILE]), memory[2 * TILE :]
    peaks, factors, units, costs = work, work[BLOCK:], work[COLUMNS:], work[2 * BLOCK :]
    columns, address = blocks_in(len(values)), np.int64(x.ctypes.data)
    for j in range(TILE if len(values) < TILE else 0):
        x[j] = 0
    for column in range(columns):
        block = values[column * BLOCK : (column + 1) * BLOCK]
        for row in range(len(block)):
            x[np.uint64(row * COLUMNS + column)] = block[row]
    if not find_factors(x, peaks, factors):
        return False
    rotate(x, factors, key, start, costs, (address, address, address))

    for j in range(columns):
        units[j] = 0
    for row in range(BLOCK):
        entries = x[row * COLUMNS :]
        for j in range(columns):
            units[j] += entries[j] * entries[j]
    for j in range(columns):
        units[j] = f32(_UNIT) * np.sqrt(units[j] / f32(BLOCK))
        factors[j] = f32(1) / units[j] if units[j] else f32(0)
    for row in range(BLOCK):
        entries = x[row * COLUMNS :]
        for j in range(columns):
            entries[j] *= factors[j]

    _search(x, columns, costs, choices)
    for j in range(columns):
        overlap = _trace_back(x[j:], costs[j:], choices[j:], packed[j * _BYTES :])
        # EDEN's <z, z> / <z, levels>. The rotation has made z BLOCK times too large.
        ratio = units[j] / f32(_UNIT**2) / overlap if overlap else f32(0)
        scales[j] = min(ratio * peaks[j], f32(FLOAT32_MAX))
    return True


@helper
def _decode_tile(
    values: Array, key: Any, start: int, scales: Array, packed: Array, memory: Array
) -> None:
    x, factors = memory[:TILE], memory[TILE:]
    columns, address = blocks_in(len(values)), np.int64(x.ctypes.data)
    for column in range(columns):
        factors[column], history = scales[column] / f32(BLOCK), np.int64(0)
        for place in range(_BYTES):
            byte = np.int64(packed[np.uint64(column * _BYTES + place)])
            for bit in range(8):
                history = (history << 1 | byte >> bit & 1) & (2 * STATES - 1)
                x[np.uint64((8 * place + bit) * COLUMNS + column)] = LEVELS[history]
    rotate_back(x, factors, key, start, factors[BLOCK:], (address, address, address))
    for column in range(columns):
        block = values[column * BLOCK : (column + 1) * BLOCK]
        for row in range(len(block)):
            block[row] = x[np.uint64(row * COLUMNS + column)]


@kernel
def _code_blocks(
    values: Array, seed: int, scales: Array, packed: Array, encoding: bool, scratch: Array
) -> bool:
    key, memory = scramble(u32(seed)), borrow(scratch)
    for start in range(0, len(values), TILE):
        part = borrow(values[start : start + TILE])
        own_scales, own_bits = borrow(scales[start // BLOCK :]), packed[start // 8 :]
        if not encoding:
            _decode_tile(part, key, start, own_scales, own_bits, memory)
        elif not _encode_tile(part, key, start, own_scales, own_bits, memory):
            return False
    return True


def _run(x: Array, seed: int, payload: Array, encoding: bool) -> bool:
    split, scratch = 4 * -(-len(x) // BLOCK), np.zeros(2 * TILE + _WORK, f32)
    scales, packed = payload[:split].view(f32), payload[split:]
    return _code_blocks(x, seed & MASK, scales, packed, encoding, scratch)


def encode(x: Array, seed: int, payload: Array) -> None:
    if not _run(x, seed, payload, True):
        raise ValueError("Cannot compress NaN or infinity; check the input.")


def decode(payload: Array, seed: int, x: Array) -> None:
    _run(x, seed, payload, False)
