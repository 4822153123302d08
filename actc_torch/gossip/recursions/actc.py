"""ACTC, the paper's recursion: adapt, compress, then combine.

With step_k what agent k added to its parameters w_k since the last round:

    psi_k = w_k + step_k / zeta              adapt
    q_k  += zeta Q_k(psi_k - q_k)            compress: only Q_k crosses the wire
    w_k   = sum_l A[l, k] q_l                combine

Neither q_k nor a copy of any neighbour is stored. An agent keeps w_k and the gap w_k - q_k, which
is small and so loses nothing to rounding:

    Q_k    = Q(gap_k + step_k / zeta)
    mixed  = zeta (C Q)_k
    gap_k += mixed;   w_k += mixed + zeta Q_k

`overlap` takes `mixed` from the previous round's messages, and Q_k from this round's. Drift
correction's push is part of step_k, and its pull is zeta gap_k.
"""

from collections.abc import Sequence

from torch import Tensor

from ...parameters.layout import Chunk
from ..backends.messages import Message
from ..backends.operands import Push, Step, Term, Weights
from .whole_model import WholeModelRecursion


class ACTC(WholeModelRecursion):
    """The paper's recursion. `base` is w after the last round, and `gap` is w - q."""

    def weights(self, chunk: Chunk) -> Weights:
        return Weights(self.layout, chunk, self.base[chunk.index], self._step_scale)

    def step(self, part: Chunk, steps: int) -> Step:
        push, zeta = self._push(part, steps), self.zeta
        return Step(
            self.weights(part),
            scale=self._step_scale / zeta,
            gap=self.gap[part.index],
            push=Term(push.values, 1 / zeta * push.owed) if push else None,
            residual=Term(self.residual[part.index]) if self.residual else None,
        )

    def message_weight(self, sender: int, share: float, is_own: bool) -> float:
        return share * self.zeta

    def _combine(self, chunk: Chunk, messages: Sequence[Message], push: Push | None) -> None:
        self._backends.select(chunk, messages).combine(
            self.weights(chunk),
            messages,
            gap=self.gap[chunk.index],
            zeta=self.zeta,
            residual=self.residual[chunk.index] if self.residual else None,
            push=push,
        )

    def mix_start(self, chunk: Chunk, mixed: Tensor) -> None:
        super().mix_start(chunk, mixed)
        self.gap[chunk.index].copy_(mixed)
