"""Copying blocks of consecutive entries into the columns of a tile, and back."""

from typing import Any

import numpy as np

from ..geometry import BLOCK, COLUMNS, TILE
from .lanes import FLOAT, Emitter, vectorized
from .primitives import Array, address_of, blocks_in, helper

_SIDE = 8  # of the squares that are transposed in registers
# Three rounds of shuffles transpose a square, with one x86 instruction for each row. A round has
# the distance of the rows that it pairs, the lanes that the first row takes, and the shift of those
# lanes for the second row.
_ROUNDS = (
    (2, (0, 8, 1, 9, 4, 12, 5, 13), 2),
    (1, (0, 8, 1, 9, 4, 12, 5, 13), 2),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), 4),
)


def _square_mover(source_stride: int, target_stride: int) -> Any:
    @vectorized(_SIDE)
    def move(emit: Emitter, source: Any, target: Any) -> None:
        rows = [emit.rows(source, FLOAT, source_stride)[k] for k in range(_SIDE)]
        for apart, places, shift in _ROUNDS:
            for low in (k for k in range(_SIDE) if not k & apart):
                one, other = rows[low], rows[low + apart]
                rows[low] = one.shuffle(other, places)
                rows[low + apart] = one.shuffle(other, [place + shift for place in places])
        for k, row in enumerate(rows):
            emit.rows(target, FLOAT, target_stride)[k] = row

    return move


_square_to_columns, _square_to_blocks = _square_mover(BLOCK, COLUMNS), _square_mover(COLUMNS, BLOCK)


@helper
def _move_tile(values: Array, x: Array, to_columns: bool) -> None:
    for column in range(0, COLUMNS, _SIDE):
        for row in range(0, BLOCK, _SIDE):
            in_blocks = address_of(values, column * BLOCK + row)
            in_columns = address_of(x, row * COLUMNS + column)
            if to_columns:
                _square_to_columns((in_blocks, in_columns))
            else:
                _square_to_blocks((in_columns, in_blocks))


@helper
def to_columns(values: Array, x: Array, width: int) -> None:
    """Fill `x`, which has `width` columns, with up to a tile of values and then with zeros."""
    if len(values) == TILE:
        _move_tile(values, x, True)
        return
    for j in range(BLOCK * width):
        x[j] = 0
    for column in range(blocks_in(len(values))):
        block = values[column * BLOCK : (column + 1) * BLOCK]
        for row in range(len(block)):
            x[np.uint64(row * width + column)] = block[row]


@helper
def from_columns(x: Array, values: Array, width: int) -> None:
    if len(values) == TILE:
        _move_tile(values, x, False)
        return
    for column in range(blocks_in(len(values))):
        block = values[column * BLOCK : (column + 1) * BLOCK]
        for row in range(len(block)):
            block[row] = x[np.uint64(row * width + column)]
