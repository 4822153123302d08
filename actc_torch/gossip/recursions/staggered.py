"""Staggered rounds: residual feedback that sends one part of the model at a time, applied late.

It needs the complete graph.

An agent goes on from its own steps at once. When all agents' steps for a part have arrived, their
mean takes the place of its own:

    sending:     sent_k      = the part's steps since it was last sent
                 Q_k         = Q(sent_k + zeta residual_k)
    on arrival:  move_k      = mean_l Q_l - sent_k
                 w_k        += move_k
                 residual_k += sent_k - Q_k

On skewed data the move is much the same from turn to turn. So, for an optimizer that is linear, the
last move is a guess at the next: each step adds a share of it to w_k, and the arrival takes all of
those shares back. The mean of w + residual, less the guesses, moves by the mean step exactly.
With local steps, only every so many steps end with a round, and all of them add their share.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._utils.memory import zeros
from ...options import Options
from ...parameters.layout import Chunk, Layout
from ...theory.mixing import Mixing
from ..backends.operands import Guess, Step, Term, Weights
from ..backends.selection import Backends
from .base import Delivery, Recursion, relative_length

# A guess that reaches further ahead than so many steps overshoots, and gets less trust.
_NEAR, _FAR_TRUST = 3, 0.75


class Staggered(Recursion):
    """The recursion of `parts` and `delay`. `base` is w less the guesses and the unsent steps."""

    shares_rotations = True

    def __init__(self, options: Options, mixing: Mixing, layout: Layout, backends: Backends):
        super().__init__(options, mixing, layout, backends)
        parts, delay, guesses = options.parts, options.delay, options.guesses
        # A residual that is paid back again before the last payment shows would swing.
        self.zeta /= 1 + delay // parts
        self._delay, self._local_steps = delay, options.local_steps
        self._parts = layout.divide(parts)
        self._trust = 1.0 if (parts + delay) * self._local_steps <= _NEAR else _FAR_TRUST
        self.residual = layout.zeros()
        # Half precision would round the shares away, so its chunks have an empty guess.
        self._guesses = [
            zeros(chunk.size * (guesses and not chunk.rounded), chunk.dtype, chunk.device)
            for chunk in layout.chunks
        ]
        # For each chunk, a slot for the sent step of every round that can be in flight.
        self._sent = [
            [zeros(first.size, first.dtype, first.device) for _ in range(max(delay, 1))]
            for first, *_ in self._parts
        ]
        # For each chunk and part, the number of the others' steps that this agent has not seen.
        self._leads = np.zeros((len(layout.chunks), parts), np.int64)

    def weights(self, chunk: Chunk) -> Weights:
        return Weights(self.layout, chunk, _of(self.base, chunk))

    def part(self, chunk: Chunk, round_: int) -> Chunk:
        parts = self._parts[chunk.index]
        return parts[round_ % len(parts)]

    def part_sizes(self, chunk: Chunk) -> set[int]:
        return {part.size for part in self._parts[chunk.index] if part.size}

    def step(self, part: Chunk, steps: int) -> Step:
        guess = self._guess(part)
        return Step(
            self.weights(part),
            push=Term(guess.values, -guess.lead) if guess else None,
            residual=Term(_of(self.residual, part), self.zeta),
        )

    def after_sending(self) -> None:
        """Add one step's guess to w."""
        self._leads += 1
        for chunk, guess in zip(self.layout.chunks, self._guesses, strict=True):
            if len(guess):
                self._backends.select(chunk).add(self.layout, chunk, guess, 1.0)

    def message_weight(self, sender: int, share: float, is_own: bool) -> float:
        return share + is_own

    def apply(self, chunk: Chunk, delivery: Delivery) -> None:
        has_sent, is_late = delivery.own is not None, self._delay > 0
        if has_sent and not is_late:
            self._set_aside(chunk, delivery.now)
        if delivery.arriving is not None:
            self._replace_by_mean(chunk, delivery.arriving, delivery)
        if has_sent and is_late:  # the arrival has freed the slot
            self._set_aside(chunk, delivery.now)

    def _set_aside(self, chunk: Chunk, round_: int) -> None:
        if (part := self.part(chunk, round_)).size:
            sent, guess = self._slot(part, round_), self._guess(part)
            self._backends.select(part).set_aside(self.weights(part), sent, guess)

    def _replace_by_mean(self, chunk: Chunk, round_: int, delivery: Delivery) -> None:
        if not (part := self.part(chunk, round_)).size:
            return
        age, place = (delivery.now - round_) * self._local_steps, self._place(part)
        self._backends.select(part, delivery.messages).replace_by_mean(
            self.weights(part),
            delivery.messages,
            sent=self._slot(part, round_),
            residual=_of(self.residual, part),
            guess=self._guess(part),
            new_lead=float(age),
            trust=self._trust / max(int(self._leads[place]) - age, 1),
        )
        self._leads[place] = age

    def between_rounds(self) -> None:
        if self.layout.follow():
            self.after_sending()
            self.layout.note_change()

    def _place(self, part: Chunk) -> tuple[int, int]:
        return part.index, part.start // self._parts[part.index][0].size

    def _slot(self, part: Chunk, round_: int) -> Tensor:
        slots = self._sent[part.index]
        return slots[round_ % len(slots)][: part.size]

    def _guess(self, part: Chunk) -> Guess | None:
        values = _of(self._guesses, part)
        return Guess(values, float(self._leads[self._place(part)])) if len(values) else None

    def hand_over(self) -> None:
        """Take the guesses out of w."""
        for parts in self._parts:
            for part in parts:
                if guess := self._guess(part):
                    self._backends.select(part).add(self.layout, part, guess.values, -guess.lead)

    def surrender(self) -> tuple[list[Tensor], list[Tensor]]:
        self._guesses, self._sent = [], []
        return super().surrender()

    def buffers(self) -> list[Tensor]:
        sent = [slot for slots in self._sent for slot in slots if self._delay]
        return [*self.base, *self.residual, *self._guesses, *sent, torch.from_numpy(self._leads)]

    def unwritten(self) -> Iterator[Tensor]:
        for parts, owed in zip(self._parts, super().unwritten(), strict=True):
            if len(self._guesses[parts[0].index]):
                owed = owed.clone()
            for part in parts:
                if guess := self._guess(part):
                    owed[part.start : part.start + part.size].sub_(guess.values, alpha=guess.lead)
            yield owed

    def disagreement(self) -> float:
        """How far an agent goes alone before it sends a part."""
        latest = [slots[0] for slots in self._sent]
        return relative_length(latest, self.base, repeats=self._leads.shape[1])


def _of(buffer: list[Tensor], part: Chunk) -> Tensor:
    return buffer[part.index][part.start : part.start + part.size]
