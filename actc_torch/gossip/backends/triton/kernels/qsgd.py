"""The QSGD codec in Triton, for one tile of 8,192 entries."""

import triton
import triton.language as tl

from .primitives import (
    BLOCK,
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

_BYTES = tl.constexpr(1024)  # packed at a time


@triton.jit
def _locate(payload: tl.tensor, n: tl.tensor, tile: tl.tensor, bits: tl.tensor) -> tl.tensor:
    """The address of the tile's packed codes, and how many they are."""
    length = (tl.minimum(n - tile * TILE, TILE) + 7) // 8 * 8
    return payload + 4 * tl.cdiv(n, BLOCK) + tile * (TILE // 8) * bits, length


@triton.jit
def _values(codes: tl.tensor, peaks: tl.tensor, bits: tl.tensor) -> tl.tensor:
    levels = ((1 << (bits - 1)) - 1).to(tl.float32)
    return tl.minimum((codes.to(tl.float32) - levels) * tl.div_rn(1.0, levels), 1.0) * peaks


@triton.jit
def quantize(
    x: tl.tensor,
    blocks: tl.tensor,
    payload: tl.tensor,
    n: tl.tensor,
    bits: tl.tensor,
    seed: tl.tensor,
) -> tl.tensor:
    """`x` has a row for each of `blocks`. Writes their scales; returns the codes and the error."""
    largest = tl.max(magnitude(x), 1)
    tl.store(at(payload, tl.int32) + blocks, largest, blocks * BLOCK < n)
    peaks = tl.where(largest < INFINITY, largest, 0).to(tl.float32, bitcast=True)[:, None]
    x = tl.where(peaks > 0, x, 0.0)
    levels, place = ((1 << (bits - 1)) - 1).to(tl.float32), tl.arange(0, BLOCK)[None, :]
    words = random_word(seed, blocks[:, None] * (BLOCK // 2) + place % (BLOCK // 2))
    draws = tl.where(place < BLOCK // 2, words >> 16, words & 0xFFFF).to(tl.float32) * 2.0**-16
    raised = scaled_to_peak(x, peaks, levels) + (levels + 2.0**-17) + draws
    codes = tl.minimum(raised, levels + levels).to(tl.int32)
    return codes, _values(codes, peaks, bits) - x


@triton.jit
def pack(
    codes: tl.tensor, payload: tl.tensor, n: tl.tensor, tile: tl.tensor, bits: tl.tensor
) -> None:
    packed, length = _locate(payload, n, tile, bits)
    done = 0
    for power in range(4):
        width = bits & (8 >> power)
        size = length * width // 8
        for first in range(0, size, _BYTES):
            place = first + tl.arange(0, _BYTES)
            pack_plane(codes, packed + length * done // 8, place, place < size, size, width, done)
        done += width


@triton.jit
def dequantize(
    payload: tl.tensor,
    n: tl.tensor,
    tile: tl.tensor,
    index: tl.tensor,
    valid: tl.tensor,
    bits: tl.tensor,
) -> tl.tensor:
    packed, length = _locate(payload, n, tile, bits)
    codes = unpack(packed, index - tile * TILE, valid, length, bits)
    return _values(codes, load(payload, index // BLOCK, valid), bits)
