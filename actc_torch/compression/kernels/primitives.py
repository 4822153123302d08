"""The building blocks of the Numba kernels: compilation, raw memory, hashing and bit packing."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..geometry import BLOCK
from ..randomness import MULTIPLIERS, WEYL
from .caching import keep_on_disk, name_by_source

Array = np.ndarray
Ahead = tuple[Any, Any, Any]  # addresses that will soon be read, the most useful first
f32, u32 = np.float32, np.uint32

MAGNITUDE = 0x7FFFFFFF
INFINITY = 0x7F800000  # as integers, the magnitudes of NaN and infinity are at least this


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and cache it on disk."""
    name_by_source(function)
    dispatcher = numba.njit(function, nogil=True, error_model="numpy")
    keep_on_disk(dispatcher, function)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    name_by_source(function)
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate


@intrinsic
def _prefetch(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, word = context.get_value_type(numba.types.voidptr), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [target, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [target], shape)
        for_reading, to_second_level, as_data = word(0), word(2), word(1)
        line = builder.inttoptr(arguments[0], target)
        builder.call(function, [line, for_reading, to_second_level, as_data])

    return numba.types.void(address), generate


@helper
def prefetch(address: int, block: int) -> None:
    """Start loading a block of the floats at `address`, so that memory works while we compute.

    This is only a hint to the processor: the address need not be valid.
    """
    for line in range(0, 4 * BLOCK, 64):
        _prefetch(address + 4 * BLOCK * block + line)


@helper
def address_of(values: Array, index: int) -> Any:
    """Of one entry, in an array of 32-bit values."""
    return np.int64(values.ctypes.data) + 4 * index


@helper
def floats_at(address: int, count: int) -> Array:
    return numba.carray(pointer(address), count, f32)


@helper
def borrow(values: Array) -> Array:
    """View `values` as an array with no owner, so that slicing it does no reference counting."""
    return floats_at(np.int64(values.ctypes.data), len(values))


@helper
def bytes_at(address: int, count: int) -> Array:
    return numba.carray(pointer(address), count, np.uint8)


@helper
def words_of(values: Array) -> Array:
    """The bit patterns of float32 values."""
    return numba.carray(pointer(values.ctypes.data), len(values), u32)


@helper
def scramble(value: Any) -> Any:
    value = u32(u32(value ^ (value >> u32(16))) * u32(MULTIPLIERS[0]))
    value = u32(u32(value ^ (value >> u32(13))) * u32(MULTIPLIERS[1]))
    return u32(value ^ (value >> u32(16)))


@helper
def random_word(key: Any, position: int) -> Any:
    """`randomness.random_words(seed)[position]`, for key = scramble(seed)."""
    return scramble(u32(u32(u32(position) * u32(WEYL)) + key))


@helper
def blocks_in(count: int) -> int:
    return (count + BLOCK - 1) // BLOCK


@helper
def _transfer_planes(codes: Array, packed: Array, bits: int, ones: Any, packing: bool) -> None:
    done = 0
    for width in (8, 4, 2, 1):
        if not bits & width:
            continue
        length = len(codes) * width // 8
        plane = packed[len(codes) * done // 8 :]
        mask = ones * np.uint64((1 << width) - 1)
        for field in range(8 // width):
            part = codes[field * length :]
            in_code, in_plane = np.uint64(done), np.uint64(field * width)
            if packing:
                for j in range(length):
                    plane[j] |= ((np.uint64(part[j]) >> in_code) & mask) << in_plane
            else:
                for j in range(length):
                    part[j] |= ((np.uint64(plane[j]) >> in_plane) & mask) << in_code
        done += width


@helper
def transfer_planes(codes: Array, packed: Array, bits: int, packing: bool) -> None:
    """`packing.pack_planes` for one tile, or its inverse."""
    target = packed if packing else codes
    for j in range(len(target)):
        target[j] = 0
    if len(codes) % 64 == 0:  # eight codes at a time
        wide_codes = numba.carray(pointer(codes.ctypes.data), len(codes) // 8, np.uint64)
        wide_packed = numba.carray(pointer(packed.ctypes.data), len(packed) // 8, np.uint64)
        _transfer_planes(wide_codes, wide_packed, bits, np.uint64(0x0101010101010101), packing)
    else:
        _transfer_planes(codes, packed, bits, np.uint64(1), packing)
