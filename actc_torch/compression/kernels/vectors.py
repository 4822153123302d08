"""Encoding and decoding whole vectors with the Numba kernels, one tile after another."""

import numpy as np

from ..geometry import TILE
from ..randomness import MASK
from .primitives import Array, borrow, kernel
from .tiles import copy, decode_tile, encode_tile, new_scratch


@kernel
def _code_rows(
    kind: int,
    bits: int,
    rows: Array,
    seeds: Array,
    payload: Array,
    encoding: bool,
    decoding: bool,
    memory: Array,
) -> bool:
    x, scratch = borrow(memory[:TILE]), borrow(memory[TILE:])
    address, n = np.int64(payload.ctypes.data), rows.shape[1]
    ahead = address, address, address  # nothing worth fetching
    for row in range(len(rows)):
        for start in range(0, n, TILE):
            values = rows[row][start : start + TILE]
            if encoding:
                copy(values, x, len(values))
                if not encode_tile(
                    kind,
                    bits,
                    seeds[row],
                    address,
                    n,
                    start,
                    x,
                    scratch,
                    ahead,
                ):
                    return False
            if decoding:
                decode_tile(kind, bits, seeds[row], address, n, start, x, scratch, ahead)
                copy(x, values, len(values))
    return True


def encode(kind: int, bits: int, x: Array, seed: int, payload: Array) -> None:
    seeds = np.array([seed & MASK], np.int64)
    if not _code_rows(kind, bits, x[None], seeds, payload, True, False, new_scratch(1)):
        raise ValueError("Cannot compress NaN or infinity; check the input.")


def decode(kind: int, bits: int, payload: Array, seed: int, x: Array) -> None:
    seeds = np.array([seed & MASK], np.int64)
    _code_rows(kind, bits, x[None], seeds, payload, False, True, new_scratch(1))


def roundtrip_rows(kind: int, bits: int, rows: Array, seeds: Array, payload: Array) -> None:
    """Replace each row by its decoded message."""
    seeds = np.ascontiguousarray(seeds, np.int64)
    if not _code_rows(kind, bits, rows, seeds, payload, True, True, new_scratch(1)):
        raise ValueError("Cannot compress NaN or infinity; check the input.")
