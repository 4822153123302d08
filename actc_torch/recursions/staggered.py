"""Residual feedback on the complete graph, with one part of the model in each round, applied late.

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

from .._utils.memory import zeros
from ..options import Options
from ..parameters.layout import Chunk, Layout
from .base import Coefficients, MixExactly, Operands, Recursion

# A guess that reaches further ahead than so many steps overshoots, and gets less trust.
_NEAR, _FAR_TRUST = 3, 0.75


class Staggered(Recursion):
    shares_rotations = True

    def __init__(self, layout: Layout, zeta: float, options: Options) -> None:
        parts, delay, guesses = options.parts, options.delay, options.guesses
        # A residual that is paid back again before the last payment shows would swing.
        super().__init__(layout, zeta / (1 + delay // parts), 1.0, None)
        self.delay, self._parts = delay, layout.divide(parts)
        self._local_steps = options.local_steps
        self._trust = 1.0 if (parts + delay) * self._local_steps <= _NEAR else _FAR_TRUST
        self.combined = layout.zeros()  # w without the guesses, and without the unsent steps
        self.residual = layout.zeros()
        #: Half precision would round the shares away, so its chunks have an empty guess.
        self.guess = [
            zeros(chunk.size * (guesses and not chunk.rounded), chunk.dtype, chunk.device)
            for chunk in layout.chunks
        ]
        self._sent = [
            [zeros(first.size, first.dtype, first.device) for _ in range(max(delay, 1))]
            for first, *_ in self._parts
        ]
        #: For each chunk and part, the others' steps that this agent has not seen.
        self._leads = np.zeros((len(layout.chunks), parts), np.int64)

    def start(self, mix: MixExactly | None) -> None:
        for chunk in self.layout.chunks:
            values = self.layout.read(chunk, self.combined[chunk.index])
            if mix:
                mix(values, gap := self.layout.staging(chunk).zero_())
                values.add_(gap)
        for chunk in self.layout.chunks if mix else ():
            self.layout.write(chunk, self.combined[chunk.index])

    def take_over(self, other: Recursion) -> None:
        self.combined = [other.base_and_gap(chunk)[0] for chunk in self.layout.chunks]
        super().take_over(other)

    def part(self, chunk: Chunk, round_: int) -> Chunk:
        parts = self._parts[chunk.index]
        return parts[round_ % len(parts)]

    def lengths(self, chunk: Chunk) -> set[int]:
        return {part.size for part in self._parts[chunk.index] if part.size}

    def weight(self, sender: int, share: float, is_own: bool) -> float:
        return share + is_own

    def rate(self, sender: int) -> float:
        return 1.0

    def base_and_gap(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """It has no gap. The kernel that compresses reads the residual in its place."""
        return _of(self.combined, chunk), _of(self.residual, chunk)

    def operands(self, chunk: Chunk) -> Operands:
        base, residual = self.base_and_gap(chunk)
        return Operands(base, residual, _of(self.guess, chunk), residual[:0])

    def coefficients(self) -> Coefficients:
        return Coefficients(self.zeta, 1.0, 0.0, 0.0, push_weight=-1.0, learning=0.0)

    def owed(self, chunk: Chunk) -> float:
        return float(self._leads[self._place(chunk)])

    def _place(self, part: Chunk) -> tuple[int, int]:
        return part.index, part.start // self._parts[part.index][0].size

    def sent(self, part: Chunk, round_: int) -> Tensor:
        slots = self._sent[part.index]
        return slots[round_ % len(slots)][: part.size]

    def _unsent(self, part: Chunk) -> Tensor:
        steps = self.read(part).sub_(_of(self.combined, part))
        guess = _of(self.guess, part)
        return steps.sub_(guess, alpha=self.owed(part)) if len(guess) else steps

    def to_send(self, chunk: Chunk) -> Tensor:
        return self._unsent(chunk).add_(_of(self.residual, chunk), alpha=self.zeta)

    def set_aside(self, part: Chunk, sent: Tensor) -> None:
        """Keep the steps that a message stands for, until the others' arrive."""
        base = _of(self.combined, part).add_(sent.copy_(self._unsent(part)))
        if part.rounded:
            self.layout.write(part, base)

    def count_step(self) -> None:
        self._leads += 1

    def count_arrival(self, part: Chunk, rounds_late: int) -> tuple[float, float, float]:
        """The shares of the guess in w before and after, and the share of the move to guess."""
        before, age = self.owed(part), rounds_late * self._local_steps
        self._leads[self._place(part)] = age
        return before, float(age), self._trust / max(before - age, 1)

    def replace_by_mean(
        self, part: Chunk, sent: Tensor, mean: Tensor, own: Tensor, *shares: float
    ) -> None:
        values, (before, after, trust) = self.read(part), shares
        _of(self.residual, part).add_(sent - own)
        _of(self.combined, part).add_(move := mean.sub_(sent))
        values.add_(move)
        if len(guess := _of(self.guess, part)):
            values.sub_(guess, alpha=before)
            values.add_(guess.copy_(move).mul_(trust), alpha=after)
        self.write(part)

    def guesses_in_use(self) -> Iterator[tuple[Chunk, Tensor, float]]:
        """Each part that has a guess, with it and with the shares of it that w holds."""
        for parts in self._parts:
            for part in parts:
                if part.size and len(guess := _of(self.guess, part)):
                    yield part, guess, self.owed(part)

    def buffers(self) -> list[Tensor]:
        sent = [slot for slots in self._sent for slot in slots if self.delay]
        return [*self.combined, *self.residual, *self.guess, *sent, torch.from_numpy(self._leads)]

    def unwritten(self) -> Iterator[Tensor]:
        for parts, owed in zip(self._parts, super().unwritten(), strict=True):
            if len(self.guess[parts[0].index]):
                owed = owed.clone()
                for part in filter(lambda part: part.size, parts):
                    run = owed[part.start : part.start + part.size]
                    run.sub_(_of(self.guess, part), alpha=self.owed(part))
            yield owed

    def disagreement(self) -> float:
        """How far an agent goes alone before it sends a part."""
        sent = sum(float(slots[0].norm()) ** 2 for slots in self._sent) * self._leads.shape[1]
        base = sum(float(values.norm()) ** 2 for values in self.combined)
        return (sent / base) ** 0.5 if base else 0.0


def _of(buffer: list[Tensor], part: Chunk) -> Tensor:
    return buffer[part.index][part.start : part.start + part.size]
