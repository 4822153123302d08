"""Numba kernels for EDEN's rotation: two randomised Hadamard transforms of a tile's columns.

A transform of 256 rows is one of 16 adjacent rows and one of 16 rows that lie 16 apart, in either
order. Sixteen rows fit in registers, so both transforms take three passes over the tile:

    adjacent: D1, H        apart: H, D2, H        adjacent: H

The passes are written in LLVM's vector types, because its vectoriser gives up on loops this wide.
"""

from collections.abc import Callable
from typing import Any

from ..base import FLOAT32_MAX
from ..geometry import BLOCK, COLUMNS, TILE
from .lanes import FLOAT, WIDTH, WORD, Emitter, vectorized
from .primitives import Ahead, Array, address_of, helper, prefetch, random_word, words_of

_ROWS = 16
_PERIOD = BLOCK // COLUMNS  # the rows that one bit of the draws covers. It divides _ROWS.


class _Patch:
    """16 rows of a tile, which stay in registers from load to store. Each fills one register."""

    def __init__(self, emit: Emitter, apart: int, tile: Any, *others: Any) -> None:
        self._emit, self._apart = emit, apart
        self._draws, self._first_bit, self._factors = others
        self._rows = emit.rows(tile, FLOAT, apart * COLUMNS)
        self._values = [self._rows[k] for k in range(_ROWS)]

    def store(self) -> None:
        for k, value in enumerate(self._values):
            self._rows[k] = value

    def mix(self) -> None:
        x = self._values
        for step in (1, 2, 4, 8):
            for low in (k for k in range(_ROWS) if not k & step):
                x[low], x[low + step] = x[low] + x[low + step], x[low] - x[low + step]

    def flip(self) -> None:
        """Entry 256 b + j of the tile takes its sign from bit b of draw j."""
        draws, first_bit = self._emit.rows(self._draws, WORD, COLUMNS), self._first_bit
        for k, value in enumerate(self._values):
            bit, row = divmod(k * self._apart, _PERIOD)
            signs = draws[row] >> (self._emit.broadcast(first_bit) + bit) << 31
            self._values[k] = (value.view(WORD) ^ signs).view(FLOAT)

    def scale(self) -> None:
        factors = self._emit.rows(self._factors, FLOAT, COLUMNS)[0]
        self._values = [value * factors for value in self._values]

    def clamp(self) -> None:
        high, low = (self._emit.constant(FLOAT, limit) for limit in (FLOAT32_MAX, -FLOAT32_MAX))
        values = [(x < high).select(x, high) for x in self._values]
        self._values = [(low < x).select(x, low) for x in values]


def _pass(name: str, apart: int, *steps: Callable[[_Patch], None]) -> Callable[..., None]:
    """Compile a function that applies `steps` to a tile, and prefetches the tile at `ahead`."""

    @vectorized(WIDTH)
    def on_patch(emit: Emitter, *arguments: Any) -> None:
        patch = _Patch(emit, apart, *arguments)
        for step in steps:
            step(patch)
        patch.store()

    def on_tile(x: Array, draws: Array, factors: Array, ahead: int) -> None:
        for patch in range(TILE // (_ROWS * WIDTH)):
            if patch * _ROWS * WIDTH % BLOCK == 0:
                prefetch(ahead, patch * _ROWS * WIDTH // BLOCK)
            group, column = divmod(patch * WIDTH, COLUMNS)
            first = group * (_ROWS // apart) * COLUMNS + column
            bit, draw = divmod(first, BLOCK)
            on_patch(
                (address_of(x, first), address_of(draws, draw), bit, address_of(factors, column))
            )

    on_tile.__qualname__ = name
    return helper(on_tile)


_enter = _pass("_enter", 1, _Patch.scale, _Patch.flip, _Patch.mix)
_middle = _pass("_middle", _ROWS, _Patch.mix, _Patch.flip, _Patch.mix)
_mix = _pass("_mix", 1, _Patch.mix)
_leave = _pass("_leave", 1, _Patch.mix, _Patch.flip, _Patch.scale, _Patch.clamp)


@helper
def _draw_signs(key: Any, start: int, work: Array) -> tuple[Array, Array]:
    draws, position = words_of(work), start // TILE * 2 * BLOCK
    for j in range(2 * BLOCK):
        draws[j] = random_word(key, position + j)
    return draws, draws[BLOCK:]


@helper
def rotate(x: Array, factors: Array, key: Any, start: int, work: Array, ahead: Ahead) -> None:
    """x = H D2 H D1 (x * factors), with one factor per column. `work` holds 2 * BLOCK floats."""
    first, second = _draw_signs(key, start, work)
    _enter(x, first, factors, ahead[0])
    _middle(x, second, factors, ahead[1])
    _mix(x, second, factors, ahead[2])


@helper
def rotate_back(x: Array, factors: Array, key: Any, start: int, work: Array, ahead: Ahead) -> None:
    """x = (D1 H D2 H x) * factors, kept finite."""
    first, second = _draw_signs(key, start, work)
    _mix(x, second, factors, ahead[0])
    _middle(x, second, factors, ahead[1])
    _leave(x, first, factors, ahead[2])
