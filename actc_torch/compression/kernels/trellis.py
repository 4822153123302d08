"""Numba kernels for EDEN at 1 bit an entry, with a trellis-coded quantizer in place of the sign.

In trellis-coded quantization (Marcellin and Fischer, 1990), an entry's level follows from its own
bit and the three bits before it. The Viterbi algorithm finds the bits whose levels are nearest to a
whole block. The variance of the error is then 0.44 of a block's energy, where signs leave 0.57.

A payload holds a float32 scale for each block of 256 consecutive entries, and then their bits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import FLOAT32_MAX
from ..geometry import BLOCK, COLUMNS, TILE
from ..randomness import MASK
from .eden import find_factors
from .lanes import WIDTH
from .primitives import (
    Ahead,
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
_NONE = np.empty(0, f32)


@helper
def _encode_tile(
    values: Array, key: Any, start: int, scales: Array, packed: Array, memory: Array, ahead: Ahead
) -> bool:
    x, choices, work = memory[:TILE], memory[TILE : 2 * TILE], memory[2 * TILE :]
    units, states, overlaps = work[COLUMNS:], work[2 * COLUMNS :], work[3 * COLUMNS :]
    peaks, factors, words = work, work[BLOCK:], words_of(work[2 * BLOCK :])
    tile = address_of(x, 0)
    to_columns(values, x, COLUMNS)
    if not find_factors(x, peaks, factors):
        return False
    rotate(x, factors, key, start, work[2 * BLOCK :], ahead)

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
    values: Array, key: Any, start: int, scales: Array, packed: Array, memory: Array, ahead: Ahead
) -> None:
    x, words, factors = memory[:TILE], words_of(memory[TILE:]), memory[2 * TILE :]
    tile = address_of(x, 0)
    for j in range(blocks_in(len(values))):
        factors[j] = scales[j] / f32(BLOCK)
        for place in range(WORDS):
            words[place * COLUMNS + j] = packed[j * WORDS + place]
    write_levels((address_of(words, 0), tile))
    rotate_back(x, factors, key, start, factors[BLOCK:], ahead)
    from_columns(x, values, COLUMNS)


@helper
def _add(out: Array, first: Array, second: Array, factor: float) -> None:
    for j in range(len(out)):
        out[j] = first[j] + f32(factor) * second[j]


@kernel
def _encode(
    x: Array, extra: Array, factor: float, seed: int, scales: Array, packed: Array, scratch: Array
) -> bool:
    key, memory = scramble(u32(seed)), borrow(scratch[TILE:])
    for start in range(0, len(x), TILE):
        part = borrow(x[start : start + TILE])
        if len(extra):
            _add(scratch[: len(part)], part, extra[start:], factor)
            part = borrow(scratch[: len(part)])
        coded = scales[start // BLOCK :], packed[start // BLOCK * WORDS :]
        ahead = address_of(x, start + TILE), address_of(extra, start + TILE), address_of(part, 0)
        if not _encode_tile(part, key, start, *coded, memory, ahead):
            return False
    return True


@kernel
def _decode(
    out: Array,
    first: Array,
    second: Array,
    sign: float,
    seed: int,
    scales: Array,
    packed: Array,
    scratch: Array,
) -> None:
    key, memory = scramble(u32(seed)), borrow(scratch[TILE:])
    for start in range(0, len(out), TILE):
        part = out[start : start + TILE]
        values = scratch[: len(part)] if len(first) else part
        coded = scales[start // BLOCK :], packed[start // BLOCK * WORDS :]
        ahead = address_of(first, start), address_of(out, start), address_of(second, start)
        _decode_tile(values, key, start, *coded, memory, ahead)
        if len(second):
            _add(memory[: len(part)], first[start:], second[start:], 1.0)
            _add(part, memory, values, sign)
        elif len(first):
            _add(part, first[start:], values, sign)


def _parts(payload: Array, n: int) -> tuple[Array, Array]:
    split = 4 * -(-n // BLOCK)
    return payload[:split].view(f32), payload[split:].view(u32)


def encode(x: Array, seed: int, payload: Array, extra: Array = _NONE, factor: float = 0) -> None:
    """Encode `x + factor * extra`. The sum is taken in the cache, one tile at a time."""
    if not _encode(x, extra, float(factor), seed & MASK, *_parts(payload, len(x)), new_scratch(3)):
        raise ValueError("Cannot compress NaN or infinity; check the input.")


def decode(
    payload: Array, seed: int, out: Array, terms: Sequence[Array] = (), sign: float = 1
) -> None:
    """With one or two `terms`, `out` gets their sum plus `sign` times the values."""
    first, second = (*terms, _NONE, _NONE)[:2]
    parts = _parts(payload, len(out))
    _decode(out, first, second, float(sign), seed & MASK, *parts, new_scratch(3))
