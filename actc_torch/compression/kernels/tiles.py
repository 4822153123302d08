"""Numba kernels that encode or decode one tile of a payload, for any tiled compressor.

A payload holds all its scales, then the packed codes of each tile in turn.
"""

import numba
import numpy as np

from ..geometry import BLOCK, COLUMNS, EDEN, HALF_EDEN, LARGEST_BFLOAT16, QSGD, RAW, TILE
from . import eden, qsgd
from .primitives import (
    INFINITY,
    MAGNITUDE,
    Ahead,
    Array,
    blocks_in,
    bytes_at,
    floats_at,
    helper,
    pointer,
    scramble,
    transfer_planes,
    u32,
    words_of,
)

_WIDE_SCALES = TILE // 4 + eden.WORK  # where in the scratch 16-bit scales are held as floats
_SCRATCH = _WIDE_SCALES + COLUMNS


def new_scratch(tiles: int) -> Array:
    """Allocate `tiles` tiles of floats and then the codecs' scratch, aligned to a cache line."""
    memory = np.zeros(tiles * TILE + _SCRATCH + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + tiles * TILE + _SCRATCH]


@helper
def _locate(
    kind: int, bits: int, payload: int, n: int, start: int, scratch: Array
) -> tuple[Array, Array]:
    """The scales and the packed codes of the tile that begins at entry `start`."""
    count = min(TILE, n - start)
    if kind == HALF_EDEN:
        wide = floats_at(np.int64(scratch.ctypes.data) + 4 * _WIDE_SCALES, blocks_in(count))
        return wide, bytes_at(payload + 2 * blocks_in(n) + start // 16, len(wide) * BLOCK // 16)
    padded = (count + 7) // 8 * 8 if kind == QSGD else blocks_in(count) * BLOCK
    scales = floats_at(payload + 4 * (start // BLOCK), blocks_in(count))
    return scales, bytes_at(payload + 4 * blocks_in(n) + start * bits // 8, padded * bits // 8)


@helper
def _transfer_short_scales(scales: Array, payload: int, start: int, packing: bool) -> None:
    short = numba.carray(pointer(payload + 2 * (start // BLOCK)), len(scales), np.uint16)
    wide = words_of(scales)
    for j in range(len(scales)):
        if packing:
            short[j] = min((np.int64(wide[j]) + 0x8000) >> 16, LARGEST_BFLOAT16)
        else:
            wide[j] = np.int64(short[j]) << 16


@helper
def _rows(kind: int) -> int:
    return BLOCK // 2 if kind == HALF_EDEN else BLOCK


@helper
def copy(source: Array, target: Array, count: int) -> None:
    for j in range(count):
        target[j] = source[j]


@helper
def encode_tile(
    kind: int,
    bits: int,
    seed: int,
    payload: int,
    n: int,
    start: int,
    x: Array,
    scratch: Array,
    ahead: Ahead,
) -> bool:
    """Encode the tile `x` into the payload at address `payload`. False if `x` is not finite.

    `x` is overwritten.
    """
    count = min(TILE, n - start)
    if kind == RAW:
        words, peak = words_of(x), u32(0)
        for j in range(count):
            peak = max(peak, u32(words[j] & u32(MAGNITUDE)))
        copy(x, floats_at(payload + 4 * start, count), count)
        return peak < INFINITY  # type: ignore[return-value]
    for j in range(count, blocks_in(count) * BLOCK):
        x[j] = 0
    scales, packed = _locate(kind, bits, payload, n, start, scratch)
    codes, key = bytes_at(np.int64(scratch.ctypes.data), np.int64(TILE)), scramble(u32(seed))
    if kind == QSGD:
        finite = qsgd.quantize(x, bits, key, start, scales, codes, ahead)
    else:
        work = scratch[TILE // 4 :]
        finite = eden.quantize(x, _rows(kind), bits, key, start, scales, codes, work, ahead)
    if kind == HALF_EDEN:
        _transfer_short_scales(scales, payload, start, np.bool_(True))
    transfer_planes(codes[: len(packed) * 8 // bits], packed, bits, np.bool_(True))
    return finite


@helper
def _unpack(
    kind: int, bits: int, payload: int, n: int, start: int, scratch: Array
) -> tuple[Array, Array]:
    """A tile's scales, and a byte for each code."""
    scales, packed = _locate(kind, bits, payload, n, start, scratch)
    codes = bytes_at(np.int64(scratch.ctypes.data), np.int64(TILE))
    transfer_planes(codes[: len(packed) * 8 // bits], packed, bits, np.bool_(False))
    if kind == HALF_EDEN:
        _transfer_short_scales(scales, payload, start, np.bool_(False))
    return scales, codes


@helper
def decode_tile(
    kind: int,
    bits: int,
    seed: int,
    payload: int,
    n: int,
    start: int,
    x: Array,
    scratch: Array,
    ahead: Ahead,
) -> None:
    """Read a tile from the address `payload` into `x`, which has room for a whole tile."""
    if kind == RAW:
        count = min(TILE, n - start)
        copy(floats_at(payload + 4 * start, count), x, count)
        return
    scales, codes = _unpack(kind, bits, payload, n, start, scratch)
    if kind == QSGD:
        qsgd.dequantize(codes, scales, bits, x, ahead)
    else:
        key, work = scramble(u32(seed)), scratch[TILE // 4 :]
        eden.dequantize(codes, scales, _rows(kind), bits, key, start, x, work, ahead)


@helper
def share_a_rotation(messages: Array) -> bool:
    """Whether there are several messages, all EDEN with one seed and therefore one rotation.

    Each row of `messages` is (kind, bits, seed, payload).
    """
    for m in range(len(messages)):
        if messages[m, 0] not in (EDEN, HALF_EDEN) or messages[m, 2] != messages[0, 2]:
            return False
    return len(messages) > 1


@helper
def decode_sum(
    messages: Array, weights: Array, n: int, start: int, x: Array, scratch: Array, ahead: Ahead
) -> None:
    """Decode one tile of the weighted sum of messages that share a rotation, undoing it once."""
    work = scratch[TILE // 4 :]
    for j in range(TILE):
        x[j] = 0
    for m in range(len(messages)):
        kind, bits = messages[m, 0], messages[m, 1]
        scales, codes = _unpack(kind, bits, messages[m, 3], n, start, scratch)
        eden.add_levels(codes, scales, _rows(kind), bits, weights[m], x, work)
    key = scramble(u32(messages[0, 2]))
    eden.undo_rotation(x, blocks_in(min(TILE, n - start)), key, start, work, ahead)
