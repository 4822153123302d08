"""Building blocks of the Triton kernels: raw memory, hashing and bit packing."""

import triton
import triton.language as tl

from .....compression import base, geometry, randomness

BLOCK, TILE = tl.constexpr(geometry.BLOCK), tl.constexpr(geometry.TILE)
FLOAT32_MAX = tl.constexpr(base.FLOAT32_MAX)
INFINITY = tl.constexpr(0x7F800000)  # as integers, the magnitudes of NaN and infinity are at least

_TINY = tl.constexpr(geometry.TINY)
_WEYL = tl.constexpr(randomness.WEYL)
_FIRST, _SECOND = map(tl.constexpr, randomness.MULTIPLIERS)


@triton.jit
def at(address: tl.tensor, kind: tl.constexpr) -> tl.tensor:
    return address.to(tl.int64).to(tl.pointer_type(kind))


@triton.jit
def load(address: tl.tensor, index: tl.tensor, valid: tl.tensor) -> tl.tensor:
    return tl.load(at(address, tl.float32) + index, valid, 0.0)


@triton.jit
def store(address: tl.tensor, index: tl.tensor, values: tl.tensor, valid: tl.tensor) -> None:
    tl.store(at(address, tl.float32) + index, values, valid)


@triton.jit
def magnitude(values: tl.tensor) -> tl.tensor:
    """As an integer. These order as the floats do, and a maximum of them does not drop NaN."""
    return values.to(tl.int32, bitcast=True) & 0x7FFFFFFF


@triton.jit
def scaled_to_peak(values: tl.tensor, peaks: tl.tensor, target: tl.tensor) -> tl.tensor:
    """values * target / peaks, rounded as on the CPU."""
    boost = tl.where(peaks < _TINY, 1 / _TINY, 1.0)  # or the reciprocal could overflow
    return values * boost * tl.div_rn(target, tl.where(peaks > 0, peaks * boost, 1.0))


@triton.jit
def _scramble(value: tl.tensor) -> tl.tensor:
    value = (value ^ (value >> 16)) * _FIRST
    value = (value ^ (value >> 13)) * _SECOND
    return value ^ (value >> 16)


@triton.jit
def random_word(seed: tl.tensor, position: tl.tensor) -> tl.tensor:
    """`randomness.random_words(seed)[position]`."""
    return _scramble(position.to(tl.uint32) * _WEYL + _scramble(seed.to(tl.uint32)))


@triton.jit
def pack_plane(
    codes: tl.tensor,
    plane: tl.tensor,
    place: tl.tensor,
    valid: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    done: tl.tensor,
) -> None:
    """Of a plane of `size` bytes, write those at `place`: `width` bits of each code, from bit
    `done` on. A byte takes codes that other threads made, so they come through memory."""
    packed = tl.zeros(place.shape, tl.int32)
    for field in range(8 // width):
        code = tl.load(at(codes, tl.uint8) + field * size + place, valid, 0).to(tl.int32)
        packed |= ((code >> done) & ((1 << width) - 1)) << (field * width)
    tl.store(at(plane, tl.uint8) + place, packed.to(tl.uint8), valid)


@triton.jit
def unpack(
    packed: tl.tensor, place: tl.tensor, valid: tl.tensor, length: tl.tensor, bits: tl.tensor
) -> tl.tensor:
    """The codes at `place` in a tile of `length` codes. `packing.pack_planes` has the layout."""
    codes, done = tl.zeros(place.shape, tl.int32), 0
    for power in range(4):
        width = bits & (8 >> power)
        if width:
            size = length * width // 8
            # Exact within a tile, and far cheaper than dividing integers.
            field = ((place.to(tl.float32) + 0.5) * (1.0 / size.to(tl.float32))).to(tl.int32)
            plane = at(packed + length * done // 8, tl.uint8)
            byte = tl.load(plane + (place - field * size), valid, 0).to(tl.int32)
            codes |= ((byte >> ((field * width) & 7)) & ((1 << width) - 1)) << done
            done += width
    return codes
