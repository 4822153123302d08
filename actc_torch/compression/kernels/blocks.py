"""Running the EDEN kernels on blocks of consecutive entries, by transposing each tile."""

import numpy as np

from ..geometry import BLOCK, EDEN, TILE
from ..randomness import MASK
from .primitives import Array, blocks_in, borrow, kernel
from .tiles import decode_tile, encode_tile, new_scratch
from .transposing import from_columns, to_columns


@kernel
def _code_blocks(
    bits: int, values: Array, seed: int, payload: Array, encoding: bool, memory: Array
) -> bool:
    x, scratch = borrow(memory[:TILE]), borrow(memory[TILE:])
    address, n, kind = np.int64(payload.ctypes.data), blocks_in(len(values)) * BLOCK, np.int64(EDEN)
    ahead = address, address, address  # nothing worth fetching
    for start in range(0, n, TILE):
        part = borrow(values[start : start + TILE])
        if encoding:
            to_columns(part, x, blocks_in(len(part)))
            if not encode_tile(kind, bits, seed, address, n, start, x, scratch, ahead):
                return False
        else:
            decode_tile(kind, bits, seed, address, n, start, x, scratch, ahead)
            from_columns(x, part, blocks_in(len(part)))
    return True


def encode(bits: int, x: Array, seed: int, payload: Array) -> None:
    if not _code_blocks(bits, x, seed & MASK, payload, True, new_scratch(1)):
        raise ValueError("Cannot compress NaN or infinity; check the input.")


def decode(bits: int, payload: Array, seed: int, x: Array) -> None:
    _code_blocks(bits, x, seed & MASK, payload, False, new_scratch(1))
