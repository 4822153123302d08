"""Reading and writing the parameters where torch put them, in float32 or bfloat16.

`pieces` is a table of int64. It begins with two for each tile: where that tile's rows begin and end
in the table. A row is a tensor's first entry in the chunk, its last + 1, the address that the
chunk's entry 0 would have in it, and the bytes in an entry.
"""

import triton
import triton.language as tl

from .primitives import at, load, store


@triton.jit
def _to_bfloat16(values: tl.tensor) -> tl.tensor:
    """Its bits, rounded to even."""
    bits = values.to(tl.uint32, bitcast=True)
    return (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16


@triton.jit
def _from_bfloat16(bits: tl.tensor) -> tl.tensor:
    return (bits.to(tl.uint32) << 16).to(tl.float32, bitcast=True)


@triton.jit
def read(
    pieces: tl.tensor, tile: tl.tensor, index: tl.tensor, valid: tl.tensor, written: tl.tensor
) -> tl.tensor:
    """With the digits of `written` that bfloat16 could not hold."""
    table, values = at(pieces, tl.int64), tl.zeros(index.shape, tl.float32)
    for row in range(tl.load(table + 2 * tile), tl.load(table + 2 * tile + 1), 4):
        first, last = tl.load(table + row).to(tl.int32), tl.load(table + row + 1).to(tl.int32)
        origin, inside = tl.load(table + row + 2), valid & (index >= first) & (index < last)
        if tl.load(table + row + 3) == 2:
            found = _from_bfloat16(tl.load(at(origin, tl.uint16) + index, inside, 0))
            found = found - _from_bfloat16(_to_bfloat16(written)) + written
        else:
            found = load(origin, index, inside)
        values = tl.where(inside, found, values)
    return values


@triton.jit
def read_stepped(
    pieces: tl.tensor,
    tile: tl.tensor,
    index: tl.tensor,
    valid: tl.tensor,
    base: tl.tensor,
    previous: tl.tensor,
    step_scale: tl.tensor,
) -> tl.tensor:
    """`Weights.read`. `base` holds values, and `previous` is an address."""
    written = base
    if previous != 0:
        written = load(previous, index, valid)
    values = read(pieces, tile, index, valid, written)
    if (previous != 0) & (step_scale != 1):
        values = (values - written) * step_scale + written
    return values


@triton.jit
def write(
    pieces: tl.tensor, tile: tl.tensor, index: tl.tensor, valid: tl.tensor, values: tl.tensor
) -> None:
    table = at(pieces, tl.int64)
    for row in range(tl.load(table + 2 * tile), tl.load(table + 2 * tile + 1), 4):
        first, last = tl.load(table + row).to(tl.int32), tl.load(table + row + 1).to(tl.int32)
        origin, inside = tl.load(table + row + 2), valid & (index >= first) & (index < last)
        if tl.load(table + row + 3) == 2:
            tl.store(at(origin, tl.uint16) + index, _to_bfloat16(values).to(tl.uint16), inside)
        else:
            store(origin, index, values, inside)
