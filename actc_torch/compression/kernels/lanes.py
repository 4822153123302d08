"""Writing a kernel's inner loop in LLVM's vector types, where its vectoriser would give up.

A function that is decorated with `vectorized` runs once, at compile time. Its operations on `Lanes`
emit instructions, and its Python loops are unrolled.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .caching import host_features

#: The float32 values in one register.
WIDTH = 16 if "+avx512f" in host_features() else 8
FLOAT, WORD = ir.FloatType(), ir.IntType(32)


def _operator(on_floats: str, on_words: str) -> Callable[["Lanes", "Lanes | float"], "Lanes"]:
    def apply(self: "Lanes", other: "Lanes | float") -> "Lanes":
        emit = getattr(self.builder, on_floats if self.value.type.element == FLOAT else on_words)
        return self.like(emit(self.value, self.like(other).value))

    return apply


class Lanes:
    """A vector of float32 values or of 32-bit words. A number stands for itself in every lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__, __sub__ = _operator("fadd", "add"), _operator("fsub", "sub")
    __mul__ = _operator("fmul", "mul")
    __and__, __or__, __xor__ = (_operator("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")

    def like(self, value: Any) -> "Lanes":
        if isinstance(value, int | float):
            value = self.value.type([value] * self.value.type.count)
        return value if isinstance(value, Lanes) else Lanes(self.builder, value)

    def __lt__(self, other: "Lanes") -> "Lanes":
        return self.like(self.builder.fcmp_ordered("<", self.value, other.value))

    def select(self, if_true: "Lanes", if_false: "Lanes | float") -> "Lanes":
        otherwise = if_true.like(if_false).value
        return self.like(self.builder.select(self.value, if_true.value, otherwise))

    def shuffle(self, other: "Lanes", places: Sequence[int]) -> "Lanes":
        """The lanes at those places, where the other's follow this vector's own."""
        mask = ir.VectorType(WORD, len(places))(list(places))
        return self.like(self.builder.shuffle_vector(self.value, other.value, mask))

    def view(self, element: Any) -> "Lanes":
        """The same bits, as values of another type."""
        kind = ir.VectorType(element, self.value.type.count)
        return self.like(self.builder.bitcast(self.value, kind))

    def to_float(self) -> "Lanes":
        floats = ir.VectorType(FLOAT, self.value.type.count)
        return self.like(self.builder.sitofp(self.value, floats))


class Rows:
    """Vectors in memory, whose starts lie `stride` entries apart."""

    def __init__(self, builder: Any, address: Any, kind: Any, stride: int) -> None:
        self._builder, self._address, self._kind, self._stride = builder, address, kind, stride

    def _pointer(self, row: Any) -> Any:
        emit, number = self._builder, self._address.type
        offset = emit.mul(number(row) if isinstance(row, int) else row, number(4 * self._stride))
        return emit.inttoptr(emit.add(self._address, offset), self._kind.as_pointer())

    def __getitem__(self, row: Any) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._pointer(row), align=4))

    def __setitem__(self, row: Any, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._pointer(row), align=4)


class Variable:
    """A vector that a loop changes. LLVM keeps it in registers."""

    def __init__(self, first: Lanes) -> None:
        self._builder = first.builder
        self._place = cgutils.alloca_once_value(first.builder, first.value)

    def get(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._place))

    def set(self, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._place)


class Emitter:
    """What a `vectorized` function builds its vectors and its loops with."""

    def __init__(self, builder: Any, width: int) -> None:
        self._builder, self._width = builder, width

    def rows(self, address: Any, element: Any, stride: int) -> Rows:
        return Rows(self._builder, address, ir.VectorType(element, self._width), stride)

    def constant(self, element: Any, number: float) -> Lanes:
        return Lanes(self._builder, ir.VectorType(element, self._width)([number] * self._width))

    def broadcast(self, integer: Any) -> Lanes:
        """A kernel's integer, as a word in every lane."""
        emit, words = self._builder, ir.VectorType(WORD, self._width)
        first = Lanes(emit, emit.insert_element(words(None), emit.trunc(integer, WORD), WORD(0)))
        return first.shuffle(first, [0] * self._width)

    @contextlib.contextmanager
    def loop(self, count: int, backwards: bool = False, block: Any = None) -> Iterator[Any]:
        """A loop that is not unrolled. It gives `count` indices, from `block * count` on."""
        emit, number = self._builder, ir.IntType(64)
        first = emit.mul(block or number(0), number(count))
        with cgutils.for_range(emit, number(count)) as loop:
            index = emit.sub(number(count - 1), loop.index) if backwards else loop.index
            yield emit.add(first, index)


def vectorized(width: int) -> Callable[[Callable[..., None]], Any]:
    """Compile `function(emitter, *integers)`. A kernel calls it with a tuple, as of addresses."""

    def decorate(function: Callable[..., None]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            function(Emitter(builder, width), *cgutils.unpack_tuple(builder, arguments[0]))

        @intrinsic
        def call(context: Any, integers: Any) -> Any:
            return numba.types.void(integers), generate

        return call

    return decorate
