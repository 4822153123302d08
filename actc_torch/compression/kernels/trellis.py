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
from .lanes import WIDTH
from .primitives import (
    Array,
    address_of,
    blocks_in,
    borrow,
    f32,
    helper,
    kernel,
    scramble,
    u32,
    words_of,
)
from .rotation import rotate, rotate_back
from .tiles import new_scratch
from .transposing import from_columns, to_columns
from .viterbi import WORDS, search, sum_squares, trace_back, write_levels

_UNIT = 0.4  # the best size of a level of 1, relative to a block's root mean square


@helper
def _encode_tile(
    values: Array, key: Any, start: int, scales: Array, packed: Array, memory: Array
) -> bool:
    x, choices, work = memory[:TILE], memory[TILE : 2 * TILE], memory[2 * TILE :]
    units, states, overlaps = work[COLUMNS:], work[2 * COLUMNS :], work[3 * COLUMNS :]
    peaks, factors, words = work, work[BLOCK:], words_of(work[2 * BLOCK :])
    tile = address_of(x, 0)
    to_columns(values, x, COLUMNS)
    if not find_factors(x, peaks, factors):
        return False
    rotate(x, factors, key, start, work[2 * BLOCK :], (tile, tile, address_of(values, TILE)))

    sum_squares((tile, address_of(units, 0)))
    for j in range(COLUMNS):
        units[j] = f32(_UNIT) * np.sqrt(units[j] / f32(BLOCK))
        factors[j] = f32(1) / units[j] if units[j] else f32(0)
    for j in range(0, COLUMNS, WIDTH):
        inputs = address_of(x, j), address_of(factors, j)
        search((*inputs, address_of(choices, j), address_of(states, j)))
    paths = address_of(choices, 0), address_of(states, 0)
    trace_back((tile, *paths, address_of(words, 0), address_of(overlaps, 0)))

    for j in range(blocks_in(len(values))):
        for place in range(WORDS):
            packed[j * WORDS + place] = words[place * COLUMNS + j]
        # EDEN's <z, z> / <z, levels>. The rotation has made z BLOCK times too large.
        ratio = units[j] / f32(_UNIT**2) / overlaps[j] if overlaps[j] else f32(0)
        scales[j] = min(ratio * peaks[j], f32(FLOAT32_MAX))
    return True


@helper
def _decode_tile(
    values: Array, key: Any, start: int, scales: Array, packed: Array, memory: Array
) -> None:
    x, words, factors = memory[:TILE], words_of(memory[TILE:]), memory[2 * TILE :]
    tile = address_of(x, 0)
    for j in range(blocks_in(len(values))):
        factors[j] = scales[j] / f32(BLOCK)
        for place in range(WORDS):
            words[place * COLUMNS + j] = packed[j * WORDS + place]
    write_levels((address_of(words, 0), tile))
    rotate_back(x, factors, key, start, factors[BLOCK:], (tile, address_of(values, 0), tile))
    from_columns(x, values, COLUMNS)


@kernel
def _code_blocks(
    values: Array, seed: int, scales: Array, packed: Array, encoding: bool, scratch: Array
) -> bool:
    key, memory = scramble(u32(seed)), borrow(scratch)
    for start in range(0, len(values), TILE):
        part = borrow(values[start : start + TILE])
        own_scales, own_bits = borrow(scales[start // BLOCK :]), packed[start // BLOCK * WORDS :]
        if not encoding:
            _decode_tile(part, key, start, own_scales, own_bits, memory)
        elif not _encode_tile(part, key, start, own_scales, own_bits, memory):
            return False
    return True


def _run(x: Array, seed: int, payload: Array, encoding: bool) -> bool:
    split, scratch = 4 * -(-len(x) // BLOCK), new_scratch(2)
    scales, packed = payload[:split].view(f32), payload[split:].view(u32)
    return _code_blocks(x, seed & MASK, scales, packed, encoding, scratch)


def encode(x: Array, seed: int, payload: Array) -> None:
    if not _run(x, seed, payload, True):
        raise ValueError("Cannot compress NaN or infinity; check the input.")


def decode(payload: Array, seed: int, x: Array) -> None:
    _run(x, seed, payload, False)
