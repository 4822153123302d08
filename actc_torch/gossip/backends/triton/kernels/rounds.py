"""The Triton kernels of a round. `backends/numba/rounds.py` has the equation of each.

`messages` is a table of int64 with a row for each: its kind, bits, seed, the offset of its payload
from the table, and the bits of its weight. A kernel that compresses gives a block that is not
finite such a scale too, and writes each program's |Q(x) - x|^2 and |x|^2 to `sums`.
"""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from .....compression import geometry
from . import eden, parameters, qsgd
from .primitives import BLOCK, TILE, at, load, store

#: Fused multiply-adds would round otherwise than the CPU does.
OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}

_QSGD = tl.constexpr(geometry.QSGD)
_BLOCKS = tl.constexpr(8)  # that qsgd handles at a time
_RUN = tl.constexpr(geometry.TILE // eden.STRIPS.value)


def _kernel(function: Callable[..., None]) -> Any:
    """Triton would otherwise compile it anew for arguments that are 1 or a multiple of 16."""
    return triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))


@triton.jit
def _to_send(
    pieces: tl.tensor,
    base: tl.tensor,
    gap: tl.tensor,
    push: tl.tensor,
    residual: tl.tensor,
    previous: tl.tensor,
    step_scale: tl.tensor,
    gap_weight: tl.tensor,
    step_weight: tl.tensor,
    push_weight: tl.tensor,
    tile: tl.tensor,
    index: tl.tensor,
    valid: tl.tensor,
) -> tl.tensor:
    w = load(base, index, valid)
    p = parameters.read_stepped(pieces, tile, index, valid, w, previous, step_scale)
    x = step_weight * (p - w)
    if gap_weight != 0:
        x += gap_weight * load(gap, index, valid)
    if push != 0:
        x += push_weight * load(push, index, valid)
    if residual != 0:
        x += load(residual, index, valid)
    return x


@triton.jit
def _report(sums: tl.tensor, error: tl.tensor, energy: tl.tensor) -> None:
    pair = at(sums, tl.float32) + 2 * tl.program_id(0)
    tl.store(pair, error)
    tl.store(pair + 1, energy)


@_kernel
def compress_qsgd(
    n: tl.int32,
    pieces: tl.int64,
    base: tl.int64,
    gap: tl.int64,
    push: tl.int64,
    residual: tl.int64,
    previous: tl.int64,
    step_scale: tl.float32,
    gap_weight: tl.float32,
    step_weight: tl.float32,
    push_weight: tl.float32,
    payload: tl.int64,
    sums: tl.int64,
    scratch: tl.int64,
    bits: tl.int32,
    seed: tl.int64,
) -> None:
    """A program for each tile."""
    tile, error, energy = tl.program_id(0), 0.0, 0.0
    for first in range(tile * TILE, tl.minimum((tile + 1) * TILE, n), _BLOCKS * BLOCK):
        blocks = first // BLOCK + tl.arange(0, _BLOCKS)
        index = blocks[:, None] * BLOCK + tl.arange(0, BLOCK)[None, :]
        x = _to_send(
            pieces, base, gap, push, residual, previous, step_scale,
            gap_weight, step_weight, push_weight, tile, index, index < n,
        )  # fmt: skip
        codes, noise = qsgd.quantize(x, blocks, payload, n, bits, seed)
        tl.store(at(scratch, tl.uint8) + index, codes.to(tl.uint8))
        error, energy = error + tl.sum(noise * noise), energy + tl.sum(x * x)
    tl.debug_barrier()
    qsgd.pack(scratch + tile * TILE, payload, n, tile, bits)
    _report(sums, error, energy)


@_kernel
def compress_eden(
    n: tl.int32,
    pieces: tl.int64,
    base: tl.int64,
    gap: tl.int64,
    push: tl.int64,
    residual: tl.int64,
    previous: tl.int64,
    step_scale: tl.float32,
    gap_weight: tl.float32,
    step_weight: tl.float32,
    push_weight: tl.float32,
    payload: tl.int64,
    sums: tl.int64,
    scratch: tl.int64,
    bits: tl.int32,
    seed: tl.int64,
    kind: tl.int32,
    levels: tl.int64,
) -> None:
    """A program for each strip, as in all the kernels below."""
    tile, column, index, valid = eden.strip(n)
    x = _to_send(
        pieces, base, gap, push, residual, previous, step_scale,
        gap_weight, step_weight, push_weight, tile, index, valid,
    )  # fmt: skip
    codes = scratch + tile * TILE
    error, energy = eden.encode(x, payload, codes, levels, n, tile, column, kind, bits, seed)
    _report(sums, error, energy)


@triton.jit
def _decode_all(
    messages: tl.tensor, count: tl.tensor, levels: tl.tensor, n: tl.tensor
) -> tl.tensor:
    """Their weighted sum, and the last one alone."""
    tile, column, index, valid = eden.strip(n)
    total, values = tl.zeros(index.shape, tl.float32), tl.zeros(index.shape, tl.float32)
    for number in range(count):
        row = at(messages, tl.int64) + 5 * number
        kind, bits = tl.load(row).to(tl.int32), tl.load(row + 1).to(tl.int32)
        payload = messages + tl.load(row + 3)
        if kind == _QSGD:
            values = qsgd.dequantize(payload, n, tile, index, valid, bits)
        else:
            values = eden.decode(payload, levels, n, tile, column, kind, bits, tl.load(row + 2))
        total += tl.load(row + 4).to(tl.int32).to(tl.float32, bitcast=True) * values
    return total, values


@_kernel
def combine(
    n: tl.int32,
    pieces: tl.int64,
    base: tl.int64,
    gap: tl.int64,
    push: tl.int64,
    residual: tl.int64,
    previous: tl.int64,
    step_scale: tl.float32,
    messages: tl.int64,
    count: tl.int32,
    levels: tl.int64,
    gain: tl.float32,
    pull: tl.float32,
    fresh_pull: tl.float32,
    owed: tl.float32,
    learning: tl.float32,
) -> None:
    mixed, own = _decode_all(messages, count, levels, n)
    tile, _, index, valid = eden.strip(n)
    w, s = load(base, index, valid), load(gap, index, valid)
    p, c = w, tl.zeros(index.shape, tl.float32)
    if (pull != 0) | (residual != 0):
        p = parameters.read_stepped(pieces, tile, index, valid, w, previous, step_scale)
    if push != 0:
        c = load(push, index, valid)
    if residual != 0:
        unsent = step_scale * (p - w) + gain * (s - own)
        store(residual, index, load(residual, index, valid) + unsent + owed * c, valid)
    s += mixed
    if pull != 0:
        move = pull * s + fresh_pull * mixed
        w, p = w + gain * own, p + (move + owed * c)
    else:
        move = s
        w += mixed + gain * own
        p = w
    store(base, index, w, valid)
    store(gap, index, s, valid)
    if push != 0:
        store(push, index, c + learning * move, valid)
    if previous != 0:
        store(previous, index, p, valid)
    parameters.write(pieces, tile, index, valid, p)


@triton.jit
def _run(n: tl.tensor) -> tl.tensor:
    """As many entries as a strip has, but in a row."""
    index = tl.program_id(0) * _RUN + tl.arange(0, _RUN)
    return tl.program_id(0) // eden.STRIPS, index, index < n


@_kernel
def add(n: tl.int32, pieces: tl.int64, push: tl.int64, weight: tl.float32) -> None:
    tile, index, valid = _run(n)
    p = parameters.read(pieces, tile, index, valid, tl.zeros(index.shape, tl.float32))
    parameters.write(pieces, tile, index, valid, p + weight * load(push, index, valid))


@_kernel
def set_aside(
    n: tl.int32,
    pieces: tl.int64,
    base: tl.int64,
    guess: tl.int64,
    sent: tl.int64,
    lead: tl.float32,
    is_rounded: tl.int32,
) -> None:
    tile, index, valid = _run(n)
    w = load(base, index, valid)
    p = parameters.read(pieces, tile, index, valid, w)
    steps = p - w
    if guess != 0:
        steps -= lead * load(guess, index, valid)
        p = w + steps
    store(sent, index, steps, valid)
    store(base, index, p, valid)
    if is_rounded != 0:
        parameters.write(pieces, tile, index, valid, p)


@_kernel
def replace_by_mean(
    n: tl.int32,
    pieces: tl.int64,
    base: tl.int64,
    guess: tl.int64,
    sent: tl.int64,
    residual: tl.int64,
    messages: tl.int64,
    count: tl.int32,
    levels: tl.int64,
    old_lead: tl.float32,
    new_lead: tl.float32,
    trust: tl.float32,
) -> None:
    mean, own = _decode_all(messages, count, levels, n)
    tile, _, index, valid = eden.strip(n)
    steps, w = load(sent, index, valid), load(base, index, valid)
    p, move = parameters.read(pieces, tile, index, valid, w), mean - steps
    store(residual, index, load(residual, index, valid) + (steps - own), valid)
    store(base, index, w + move, valid)
    if guess != 0:
        renewed = trust * move
        move += new_lead * renewed - old_lead * load(guess, index, valid)
        store(guess, index, renewed, valid)
    parameters.write(pieces, tile, index, valid, p + move)


IS_INTERPRETED = not isinstance(combine, triton.JITFunction)
