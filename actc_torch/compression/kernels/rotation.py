"""Numba kernels for EDEN's rotation: two randomised Hadamard transforms of a tile's columns.

A transform of 256 rows is one of 16 adjacent rows and one of 16 rows that lie 16 apart, in either
order. Sixteen rows fit in registers, so both transforms take three passes over the tile:

    adjacent: D1, H        apart: H, D2, H        adjacent: H

The passes are written in LLVM's vector types, because its vectoriser gives up on loops this wide.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from ..base import FLOAT32_MAX
from ..geometry import BLOCK, COLUMNS, TILE
from .lanes import WIDTH
from .primitives import Ahead, Array, helper, prefetch, random_word, words_of

_ROWS = 16
# A row of a patch is one register. Any wider, and the sixteen would not stay in registers.
_FLOATS, _WORDS = (ir.VectorType(kind, WIDTH) for kind in (ir.FloatType(), ir.IntType(32)))


class _Patch:
    """An emitter of LLVM code for 16 rows of a tile, which stay in registers from load to store."""

    def __init__(self, builder: Any, apart: int, arguments: Any) -> None:
        self.builder = builder
        self.tile, self.draws, self.factors, first_row, self.column = arguments
        self.rows = [builder.add(first_row, first_row.type(k * apart)) for k in range(_ROWS)]
        self.values = [self._load(self.tile, row, _FLOATS) for row in self.rows]

    def _pointer(self, address: Any, row: Any, kind: Any) -> Any:
        emit, number = self.builder, address.type
        entry = emit.add(emit.mul(row, number(COLUMNS)), self.column)
        return emit.inttoptr(emit.add(address, emit.mul(entry, number(4))), kind.as_pointer())

    def _load(self, address: Any, row: Any, kind: Any) -> Any:
        return self.builder.load(self._pointer(address, row, kind), align=4)

    def store(self) -> None:
        for row, value in zip(self.rows, self.values, strict=True):
            self.builder.store(value, self._pointer(self.tile, row, _FLOATS), align=4)

    def mix(self) -> None:
        emit, x = self.builder, self.values
        for step in (1, 2, 4, 8):
            for low in range(_ROWS):
                if not low & step:
                    high = low + step
                    x[low], x[high] = emit.fadd(x[low], x[high]), emit.fsub(x[low], x[high])

    def flip(self) -> None:
        """Entry 256 b + j of the tile takes its sign from bit b of draw j."""
        emit = self.builder
        for k, row in enumerate(self.rows):
            period = row.type(BLOCK // COLUMNS)
            draws = self._load(self.draws, emit.urem(row, period), _WORDS)
            bit = emit.trunc(emit.udiv(row, period), _WORDS.element)
            bit = emit.insert_element(_WORDS(None), bit, bit.type(0))
            bit = emit.shuffle_vector(bit, bit, _WORDS(None))
            signs = emit.shl(emit.lshr(draws, bit), _WORDS([31] * WIDTH))
            flipped = emit.xor(emit.bitcast(self.values[k], _WORDS), signs)
            self.values[k] = emit.bitcast(flipped, _FLOATS)

    def scale(self) -> None:
        factors = self._load(self.factors, self.column.type(0), _FLOATS)
        self.values = [self.builder.fmul(value, factors) for value in self.values]

    def clamp(self) -> None:
        emit = self.builder
        for within, limit in (("<", FLOAT32_MAX), (">", -FLOAT32_MAX)):
            bound = _FLOATS([limit] * WIDTH)
            self.values = [
                emit.select(emit.fcmp_ordered(within, x, bound), x, bound) for x in self.values
            ]


def _pass(name: str, apart: int, *steps: Callable[[_Patch], None]) -> Callable[..., None]:
    """Compile a function that applies `steps` to a tile, and prefetches the tile at `ahead`."""

    @intrinsic
    def on_patch(context: Any, tile: Any, draws: Any, factors: Any, row: Any, column: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            patch = _Patch(builder, apart, arguments)
            for step in steps:
                step(patch)
            patch.store()

        return numba.types.void(*[numba.types.int64] * 5), generate

    def on_tile(x: Array, draws: Array, factors: Array, ahead: int) -> None:
        for patch in range(TILE // (_ROWS * WIDTH)):
            if patch * _ROWS * WIDTH % BLOCK == 0:
                prefetch(ahead, patch * _ROWS * WIDTH // BLOCK)
            group, column = divmod(patch * WIDTH, COLUMNS)
            row = group * (_ROWS // apart)
            on_patch(x.ctypes.data, draws.ctypes.data, factors.ctypes.data, row, column)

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
