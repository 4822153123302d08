"""The EDEN codec in Triton, for one strip: `WIDTH` of a tile's columns, each of them a block."""

import triton
import triton.language as tl

from .....compression import geometry
from .primitives import (
    BLOCK,
    FLOAT32_MAX,
    INFINITY,
    TILE,
    at,
    load,
    magnitude,
    pack_plane,
    random_word,
    scaled_to_peak,
    unpack,
)

WIDTH = tl.constexpr(8)  # a row of a strip is then one 32-byte sector of memory
STRIPS = tl.constexpr(geometry.COLUMNS // WIDTH.value)

_COLUMNS, _HALF_EDEN = tl.constexpr(geometry.COLUMNS), tl.constexpr(geometry.HALF_EDEN)
_LARGEST_BFLOAT16 = tl.constexpr(geometry.LARGEST_BFLOAT16)
_NAN_BFLOAT16 = tl.constexpr(geometry.NAN_BFLOAT16)
# Triton 3.3 infers two layouts for a join after a reshape, and then refuses its own result.
_CAN_JOIN = tl.constexpr(not triton.__version__.startswith("3.3."))


@triton.jit
def _columns(n: tl.tensor, tile: tl.tensor) -> tl.tensor:
    """The last tile has only those that it needs."""
    return tl.cdiv(tl.minimum(n - tile * TILE, TILE), BLOCK)


@triton.jit
def strip(n: tl.tensor) -> tl.tensor:
    """This program's tile and columns, where its entries lie in the chunk, and which exist."""
    tile = tl.program_id(0) // STRIPS
    column, columns = tl.program_id(0) % STRIPS * WIDTH + tl.arange(0, WIDTH), _columns(n, tile)
    index = tile * TILE + tl.arange(0, BLOCK)[:, None] * columns + column[None, :]
    return tile, column, index, (column[None, :] < columns) & (index < n)


@triton.jit
def _locate(
    payload: tl.tensor, n: tl.tensor, tile: tl.tensor, kind: tl.tensor, bits: tl.tensor
) -> tl.tensor:
    """The address of the tile's packed codes, and the rows that are sent."""
    halved = (kind == _HALF_EDEN).to(tl.int32)
    rows = BLOCK // (1 + halved)
    return payload + (4 - 2 * halved) * tl.cdiv(n, BLOCK) + tile * rows * (
        _COLUMNS // 8
    ) * bits, rows


@triton.jit
def _butterfly(x: tl.tensor, stage: tl.constexpr) -> tl.tensor:
    pairs = tl.reshape(x, (BLOCK >> (stage + 1), 2, WIDTH << stage))
    upper, lower = tl.split(tl.permute(pairs, (0, 2, 1)))
    if _CAN_JOIN:
        pairs = tl.permute(tl.join(upper + lower, upper - lower), (0, 2, 1))
    else:
        is_upper = tl.arange(0, 2)[None, :, None] == 0
        pairs = tl.where(is_upper, (upper + lower)[:, None, :], (upper - lower)[:, None, :])
    return tl.reshape(pairs, (BLOCK, WIDTH))


@triton.jit
def _flip(x: tl.tensor, seed: tl.tensor, first_word: tl.tensor, column: tl.tensor) -> tl.tensor:
    """Entry 256 b + j of the tile takes its sign from bit b of word j."""
    row = tl.arange(0, BLOCK)[:, None]
    words = random_word(seed, first_word + row % (BLOCK // _COLUMNS) * _COLUMNS + column[None, :])
    signs = words >> (row // (BLOCK // _COLUMNS)).to(tl.uint32) << 31
    return (x.to(tl.uint32, bitcast=True) ^ signs).to(tl.float32, bitcast=True)


@triton.jit
def _transform_twice(
    x: tl.tensor, seed: tl.tensor, tile: tl.tensor, column: tl.tensor
) -> tl.tensor:
    """H D2 H, with the stages in the CPU's order, so that both round alike."""
    for stage in tl.static_range(8):
        x = _butterfly(x, stage)
    x = _flip(x, seed, (2 * tile + 1) * BLOCK, column)
    for stage in tl.static_range(8):
        x = _butterfly(x, (stage + 4) % 8)
    return x


@triton.jit
def encode(
    x: tl.tensor,
    payload: tl.tensor,
    scratch: tl.tensor,
    levels: tl.tensor,
    n: tl.tensor,
    tile: tl.tensor,
    column: tl.tensor,
    kind: tl.tensor,
    bits: tl.tensor,
    seed: tl.tensor,
) -> tl.tensor:
    """Write the strip to the payload. Returns |Q(x) - x|^2 and |x|^2."""
    packed, rows = _locate(payload, n, tile, kind, bits)
    columns, row = _columns(n, tile), tl.arange(0, BLOCK)[:, None]
    largest = tl.max(magnitude(x), 0)
    peaks = tl.where(largest < INFINITY, largest, 0).to(tl.float32, bitcast=True)
    x = scaled_to_peak(tl.where(peaks[None, :] > 0, x, 0.0), peaks[None, :], 1.0)
    z = _transform_twice(_flip(x, seed, 2 * tile * BLOCK, column), seed, tile, column)

    energy = tl.sum(z * z, 0)
    rms, ladder = tl.sqrt_rn(energy * (1 / BLOCK))[None, :], at(levels, tl.float32) + 8 * bits
    codes, y = (z < 0).to(tl.int32), tl.zeros(z.shape, tl.float32) + tl.load(ladder)
    for rung in range(1, 1 << (bits - 1)):
        level = tl.load(ladder + rung)
        is_above = tl.abs(z) > (level + tl.load(ladder + rung - 1)) * 0.5 * rms
        codes, y = codes + 2 * is_above.to(tl.int32), tl.where(is_above, level, y)
    y = tl.where(row < rows, y, 0.0)
    overlap = tl.sum(tl.abs(z) * y, 0)
    ratio = tl.div_rn(energy, tl.where(overlap > 0, overlap, 1.0)) * (1 / BLOCK)
    scales = tl.minimum(ratio * peaks, FLOAT32_MAX)

    words, block = scales.to(tl.int32, bitcast=True), tile * _COLUMNS + column
    if kind == _HALF_EDEN:
        short = tl.minimum((words + 0x8000) >> 16, _LARGEST_BFLOAT16)
        short = tl.where(largest < INFINITY, short, _NAN_BFLOAT16).to(tl.int16)
        tl.store(at(payload, tl.int16) + block, short, column < columns)
    else:
        words = tl.where(largest < INFINITY, words, largest)
        tl.store(at(payload, tl.int32) + block, words, column < columns)

    place, exists = row * columns + column[None, :], column[None, :] < columns
    tl.store(at(scratch, tl.uint8) + place, codes.to(tl.uint8), exists & (row < rows))
    tl.debug_barrier()
    height = rows * bits // 8
    pack_plane(scratch, packed, place, exists & (row < height), height * columns, bits, 0)

    # The scale makes <Q(x), x> equal to |x|^2, so the error needs no decoding.
    length = tl.sum(energy * (1 / (BLOCK * BLOCK)) * peaks * peaks, 0)
    return tl.sum(tl.sum(y * y, 0) * scales * scales, 0) - length, length


@triton.jit
def decode(
    payload: tl.tensor,
    levels: tl.tensor,
    n: tl.tensor,
    tile: tl.tensor,
    column: tl.tensor,
    kind: tl.tensor,
    bits: tl.tensor,
    seed: tl.tensor,
) -> tl.tensor:
    packed, rows = _locate(payload, n, tile, kind, bits)
    columns, row = _columns(n, tile), tl.arange(0, BLOCK)[:, None]
    is_sent, block = (column[None, :] < columns) & (row < rows), tile * _COLUMNS + column
    codes = unpack(packed, row * columns + column[None, :], is_sent, rows * columns, bits)
    y = load(levels, 8 * bits + (codes >> 1), is_sent)
    x = _transform_twice(tl.where((codes & 1) != 0, -y, y), seed, tile, column)
    if kind == _HALF_EDEN:
        short = tl.load(at(payload, tl.int16) + block, column < columns, 0)
        scales = (short.to(tl.int32) << 16).to(tl.float32, bitcast=True)
    else:
        scales = load(payload, block, column < columns)
    x = _flip(x, seed, 2 * tile * BLOCK, column) * (scales * (1 / BLOCK))[None, :]
    return tl.minimum(tl.maximum(x, -FLOAT32_MAX), FLOAT32_MAX)
