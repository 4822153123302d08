"""The Numba kernels of a round. Each makes one pass over a range of tiles of a chunk.

The parameters stay where torch put them. `pieces` has a row (first entry, address) for each tensor
that lies in the chunk, and a last row with the chunk's length, so a tile can span many tensors.
A message is a row (kind, bits, seed, address of the payload). `push` is drift correction's
buffer and `residual` is residual feedback's; each is empty when it is not in use.
"""

import numpy as np

from ....compression.geometry import TILE
from ....compression.kernels.primitives import Ahead, Array, borrow, f32, floats_at, helper, kernel
from ....compression.kernels.tiles import (
    copy,
    decode_sum,
    decode_tile,
    encode_tile,
    new_scratch,
    share_a_rotation,
)

SCRATCH_TILES = 2


def new_memory() -> Array:
    """The scratch memory that one thread passes to the kernels."""
    return new_scratch(SCRATCH_TILES)


@helper
def _first_piece(pieces: Array, start: int) -> int:
    low, high = 0, len(pieces) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if pieces[middle, 0] <= start:
            low = middle
        else:
            high = middle
    return low


@helper
def _parameters(pieces: Array, piece: int, at: int, stop: int) -> Array:
    """The run of a piece from entry `at` of the chunk up to `stop` at most."""
    address = pieces[piece, 1] + 4 * (at - pieces[piece, 0])
    return floats_at(address, min(stop, pieces[piece + 1, 0]) - at)


@helper
def _address(values: Array, at: int) -> np.int64:
    return np.int64(values.ctypes.data) + 4 * at


@helper
def _addresses(pieces: Array, base: Array, gap: Array, at: int) -> Ahead:
    piece = _first_piece(pieces, at)
    parameter = pieces[piece, 1] + 4 * (at - pieces[piece, 0])
    return parameter, _address(base, at), _address(gap, at)


@helper
def _energy(x: Array, count: int) -> float:
    lanes = count // 4  # four sums, because one would wait on each addition
    a = b = c = d = 0.0
    for j in range(lanes):
        a += np.float64(x[4 * j]) ** 2
        b += np.float64(x[4 * j + 1]) ** 2
        c += np.float64(x[4 * j + 2]) ** 2
        d += np.float64(x[4 * j + 3]) ** 2
    for j in range(4 * lanes, count):
        a += np.float64(x[j]) ** 2
    return a + b + c + d


@helper
def _add(target: Array, source: Array, weight: float) -> None:
    for j in range(len(target)):
        target[j] += f32(weight) * source[j]


@helper
def _move(p: Array, move: Array, push: Array, owed: float, learning: float) -> None:
    if not len(push):
        _add(p, move, 1.0)
        return
    for j in range(len(p)):
        p[j] += move[j] + f32(owed) * push[j]
        push[j] += f32(learning) * move[j]


@helper
def _owe(
    residual: Array, p: Array, base: Array, gap: Array, own: Array, scale: float, zeta: float
) -> None:
    for j in range(len(residual)):
        residual[j] += f32(scale) * (p[j] - base[j]) + f32(zeta) * (gap[j] - own[j])


@helper
def _decode_all(
    messages: Array, weights: Array, n: int, start: int, memory: Array, early: Ahead, late: Ahead
) -> float:
    """Put the last message in the first tile of `memory`, and the others' sum in the second.

    Returns a weight that the sum still needs: applying it when it is next read saves a pass.
    """
    own, others, scratch = memory[:TILE], memory[TILE:], memory[SCRATCH_TILES * TILE :]
    last, weight, done = len(messages) - 1, weights[0], 0
    if share_a_rotation(messages[:last]):
        decode_sum(messages[:last], weights, n, start, others, scratch, early)
        weight, done = f32(1), last
    for m in range(done, last + 1):
        kind, bits, seed, payload = messages[m, 0], messages[m, 1], messages[m, 2], messages[m, 3]
        ahead = late if m else early
        decode_tile(kind, bits, seed, payload, n, start, own if m else others, scratch, ahead)
        if 0 < m < last:
            added = weights[m]
            for j in range(min(TILE, n - start)):
                others[j] = weight * others[j] + added * own[j]
            weight = f32(1)
    return weight


@kernel
def compress(
    first: int,
    last: int,
    memory: Array,
    pieces: Array,
    base: Array,
    gap: Array,
    push: Array,
    residual: Array,
    gap_weight: float,
    step_weight: float,
    push_weight: float,
    message: Array,
    sample_every: int,
) -> tuple[bool, float, float]:
    """Encode gap_weight * gap + step_weight * (p - base) + push_weight * push + residual.

    It covers entries `first` to `last`. Returns whether they were finite, and |Q(x) - x|^2 and
    |x|^2 over a sample of the tiles.
    """
    memory, base, gap, push = borrow(memory), borrow(base), borrow(gap), borrow(push)
    residual = borrow(residual)
    x, kept, scratch = memory[:TILE], memory[TILE : 2 * TILE], memory[SCRATCH_TILES * TILE :]
    kind, bits, seed, payload = message[0], message[1], message[2], message[3]
    n, error, energy = len(base), 0.0, 0.0
    if not gap_weight:  # spare memory the reading of it: the push takes its place, if there is one
        gap, gap_weight, push = (push, push_weight, push[:0]) if len(push) else (base, 0.0, push)
    for start in range(first, last, TILE):
        stop = min(start + TILE, n)
        at, piece = start, _first_piece(pieces, start)
        while at < stop:
            p = _parameters(pieces, piece, at, stop)
            out, w, s = x[at - start :], base[at:], gap[at:]
            for j in range(len(p)):
                out[j] = f32(gap_weight) * s[j] + f32(step_weight) * (p[j] - w[j])
            at, piece = at + len(p), piece + 1
        if len(push):
            _add(x[: stop - start], push[start:], push_weight)
        if len(residual):
            _add(x[: stop - start], residual[start:], 1.0)
        # The seed moves the sample from round to round.
        sampled = sample_every > 0 and (start // TILE + seed) % sample_every == 0
        if sampled:
            copy(x, kept, stop - start)
        ahead = _addresses(pieces, base, gap, stop)
        if not encode_tile(kind, bits, seed, payload, n, start, x, scratch, ahead):
            return False, 0.0, 0.0
        if sampled:
            decode_tile(kind, bits, seed, payload, n, start, x, scratch, ahead)
            for j in range(stop - start):
                x[j] -= kept[j]
            error += _energy(x, stop - start)
            energy += _energy(kept, stop - start)
    return True, error, energy


@kernel
def combine(
    first: int,
    last: int,
    memory: Array,
    pieces: Array,
    base: Array,
    gap: Array,
    push: Array,
    residual: Array,
    messages: Array,
    weights: Array,
    gain: float,
    pull: float,
    fresh_pull: float,
    owed: float,
    learning: float,
    step_scale: float,
) -> None:
    """With the agent's own message last, and d the weighted sum of all the decoded messages:

    pull == 0:   residual += step_scale * (p - base) + owed * push + gain * (gap - own)
                 gap += d;   base += d + gain * own;   p = base;   push += learning * gap
    otherwise:   gap += d;   base += gain * own;       move = pull * gap + fresh_pull * d
                 p += move + owed * push;              push += learning * move
    """
    memory, base, gap, push = borrow(memory), borrow(base), borrow(gap), borrow(push)
    n, own_weight, residual = len(base), weights[-1], borrow(residual)
    for start in range(first, last, TILE):
        stop = min(start + TILE, n)
        p_at, base_at, gap_at = _addresses(pieces, base, gap, start)
        third_at = _address(residual if len(residual) else push if len(push) else gap, start)
        early, late = (base_at, p_at, p_at), (gap_at, third_at, third_at)
        weight = _decode_all(messages, weights, n, start, memory, early, late)
        at, piece = start, _first_piece(pieces, start)
        while at < stop:
            p = _parameters(pieces, piece, at, stop)
            # One array for both tiles: with more distinct arrays in a loop, LLVM gives up on it.
            w, s, x = base[at:], gap[at:], memory[at - start :]
            if pull and (fresh_pull or len(push)):
                for j in range(len(p)):
                    d = weight * x[TILE + j] + own_weight * x[j]
                    w[j] += f32(gain) * x[j]
                    s[j] += d
                    x[j] = f32(pull) * s[j] + f32(fresh_pull) * d
                _move(p, x, push[at:], owed, learning)
            elif pull:
                for j in range(len(p)):
                    w[j] += f32(gain) * x[j]
                    s[j] += weight * x[TILE + j] + own_weight * x[j]
                    p[j] += f32(pull) * s[j]
            else:
                if len(residual):
                    _owe(residual[at : at + len(p)], p, w, s, x, step_scale, gain)
                    if len(push):
                        _add(residual[at : at + len(p)], push[at:], owed)
                for j in range(len(p)):
                    d = weight * x[TILE + j] + own_weight * x[j]
                    w[j] = p[j] = w[j] + (d + f32(gain) * x[j])
                    s[j] += d
                if len(push):
                    _add(push[at : at + len(p)], s, learning)
            at, piece = at + len(p), piece + 1


@kernel
def add(first: int, last: int, memory: Array, pieces: Array, push: Array, weight: float) -> None:
    """p += weight * push, in a step between rounds."""
    push, at, piece = borrow(push), first, _first_piece(pieces, first)
    while at < last:
        p = _parameters(pieces, piece, at, last)
        _add(p, push[at:], weight)
        at, piece = at + len(p), piece + 1


@kernel
def set_aside(
    first: int,
    last: int,
    memory: Array,
    pieces: Array,
    base: Array,
    guess: Array,
    sent: Array,
    lead: float,
) -> None:
    """sent = p - base - lead * guess;   base += sent. `Backend.set_aside` has the names."""
    base, guess, sent = borrow(base), borrow(guess), borrow(sent)
    at, piece = first, _first_piece(pieces, first)
    while at < last:
        p = _parameters(pieces, piece, at, last)
        w, u = base[at:], sent[at:]
        if len(guess):
            g = guess[at:]
            for j in range(len(p)):
                u[j] = p[j] - w[j] - f32(lead) * g[j]
                w[j] += u[j]
        else:
            for j in range(len(p)):
                u[j] = p[j] - w[j]
                w[j] = p[j]
        at, piece = at + len(p), piece + 1


@kernel
def replace_by_mean(
    first: int,
    last: int,
    memory: Array,
    pieces: Array,
    base: Array,
    guess: Array,
    sent: Array,
    residual: Array,
    messages: Array,
    weights: Array,
    old_lead: float,
    new_lead: float,
    trust: float,
) -> None:
    """With the agent's own message last, and move the weighted sum of all, less `sent`:

    residual += sent - own;   base += move
    p += move + new_lead * trust * move - old_lead * guess;   guess = trust * move
    """
    memory, base, guess, sent = borrow(memory), borrow(base), borrow(guess), borrow(sent)
    n, own_weight, residual = len(base), weights[-1], borrow(residual)
    for start in range(first, last, TILE):
        stop = min(start + TILE, n)
        p_at, base_at, sent_at = _addresses(pieces, base, sent, start)
        guess_at = _address(guess if len(guess) else base, start)
        early, late = (sent_at, _address(residual, start), base_at), (p_at, guess_at, guess_at)
        weight = _decode_all(messages, weights, n, start, memory, early, late)
        u, e = sent[start:stop], residual[start:]
        for j in range(len(u)):
            e[j] += u[j] - memory[j]
            memory[j] = weight * memory[TILE + j] + own_weight * memory[j] - u[j]
        _add(base[start:stop], memory, 1.0)
        if len(guess):
            g = guess[start:stop]
            for j in range(len(g)):
                renewed = f32(trust) * memory[j]
                memory[j] += f32(new_lead) * renewed - f32(old_lead) * g[j]
                g[j] = renewed
        at, piece = start, _first_piece(pieces, start)
        while at < stop:
            p = _parameters(pieces, piece, at, stop)
            _add(p, memory[at - start :], 1.0)
            at, piece = at + len(p), piece + 1
