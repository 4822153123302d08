"""The trellis code of `trellis.py`, on the columns of a tile: finding their bits, and their levels.

A *state* is a column's last three bits, and a *window* its last four, with the newest lowest. The
bits lie in 8 rows of 32-bit words, with a column for each of the tile's. Every function here takes
a tuple of addresses.
"""

import functools
import math
from typing import Any

from ..geometry import BLOCK, COLUMNS
from .lanes import FLOAT, WIDTH, WORD, Emitter, Variable, vectorized

_STATES, _WORD_BITS = 8, 32
WORDS = BLOCK // _WORD_BITS  # of one column


def _level(window: Any) -> Any:
    """After Ungerboeck's code. The levels are whole numbers, so that decoding rounds nothing."""
    return ((window ^ window >> 1 ^ window >> 3) & 1) * 4 + (window >> 1 & 2) - 3


@vectorized(COLUMNS)
def sum_squares(emit: Emitter, tile: Any, sums: Any) -> None:
    total = Variable(emit.constant(FLOAT, 0.0))
    with emit.loop(BLOCK) as row:
        values = emit.rows(tile, FLOAT, COLUMNS)[row]
        total.set(total.get() + values * values)
    emit.rows(sums, FLOAT, COLUMNS)[0] = total.get()


@vectorized(WIDTH)
def search(emit: Emitter, tile: Any, factors: Any, choices: Any, last_states: Any) -> None:
    """Scale `WIDTH` columns in place, and take the Viterbi algorithm's forward pass down each.

    Bit s of a choice is the oldest bit of the best window into state s.
    """
    z, factor = emit.rows(tile, FLOAT, COLUMNS), emit.rows(factors, FLOAT, COLUMNS)[0]
    word = functools.partial(emit.constant, WORD)
    # A block starts in state 0.
    costs = [Variable(emit.constant(FLOAT, math.inf if state else 0.0)) for state in range(_STATES)]
    with emit.loop(BLOCK) as row:
        z[row] = values = z[row] * factor
        errors = {level: values - float(level) for level in map(_level, range(2 * _STATES))}
        squares = {level: error * error for level, error in errors.items()}
        old, chosen = [cost.get() for cost in costs], word(0)
        for state, cost in enumerate(costs):
            one, other = (old[w // 2] + squares[_level(w)] for w in (state, state + _STATES))
            cost.set((other < one).select(other, one))
            chosen |= (other < one).select(word(1 << state), 0)
        emit.rows(choices, WORD, COLUMNS)[row] = chosen
    least, best = costs[0].get(), word(0)
    for state, cost in enumerate(costs):
        is_less = cost.get() < least
        least, best = is_less.select(cost.get(), least), is_less.select(word(state), best)
    emit.rows(last_states, WORD, COLUMNS)[0] = best


@vectorized(COLUMNS)
def trace_back(emit: Emitter, tile: Any, choices: Any, states: Any, words: Any, sums: Any) -> None:
    """Write the words of the paths that end in `states`, and each column's <z, levels>."""
    state = Variable(emit.rows(states, WORD, COLUMNS)[0])
    overlap, bits = Variable(emit.constant(FLOAT, 0.0)), Variable(emit.constant(WORD, 0))
    with emit.loop(WORDS, backwards=True) as place:
        with emit.loop(_WORD_BITS, backwards=True, block=place) as row:
            oldest = emit.rows(choices, WORD, COLUMNS)[row] >> state.get() & 1
            window = oldest << 3 | state.get()
            values = emit.rows(tile, FLOAT, COLUMNS)[row]
            overlap.set(overlap.get() + values * _level(window).to_float())
            bits.set(bits.get() << 1 | window & 1)
            state.set(window >> 1)
        emit.rows(words, WORD, COLUMNS)[place] = bits.get()
    emit.rows(sums, FLOAT, COLUMNS)[0] = overlap.get()


@vectorized(COLUMNS)
def write_levels(emit: Emitter, words: Any, tile: Any) -> None:
    window = Variable(emit.constant(WORD, 0))
    with emit.loop(WORDS) as place:
        bits = Variable(emit.rows(words, WORD, COLUMNS)[place])
        with emit.loop(_WORD_BITS, block=place) as row:
            window.set(window.get() << 1 | bits.get() & 1)  # older bits do not reach the level
            bits.set(bits.get() >> 1)
            emit.rows(tile, FLOAT, COLUMNS)[row] = _level(window.get()).to_float()
