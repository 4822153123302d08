"""Error feedback by CHOCO-SGD's update (Koloskova, Stich and Jaggi, ICML 2019).

The parameters x_k stay unquantized, so no compression noise gets into their mean. h_k, their image
at the neighbours, chases them:

    Q_k  = Q(x_k - h_k)
    h_k += Q_k / (1 + omega_k)
    x_k += zeta (C h)_k

An agent keeps h_k and (C h)_k, which it updates from the messages. `overlap` updates the latter
from the previous round's. Drift correction's push is added to x_k first, and its pull is the last
line.
"""

from collections.abc import Sequence

from torch import Tensor

from ...options import Options
from ...parameters.layout import Chunk, Layout
from ...theory.mixing import Mixing
from ...theory.systems import feedback_rate
from ..backends.messages import Message
from ..backends.operands import Push, Step, Term, Weights
from ..backends.selection import Backends
from .base import Recursion
from .whole_model import WholeModelRecursion


class ErrorFeedback(WholeModelRecursion):
    """CHOCO-SGD's recursion. `base` is the image h, and `gap` is C h."""

    _is_fresh = False

    def __init__(self, options: Options, mixing: Mixing, layout: Layout, backends: Backends):
        super().__init__(options, mixing, layout, backends)
        self._agent, self._omegas = mixing.agent, mixing.omegas
        # x after the last round, where the parameters cannot hold it or the step must be scaled.
        self._previous = {
            chunk.index: chunk.zeros()
            for chunk in layout.chunks
            if chunk.rounded or self._step_scale != 1
        }

    def _rate(self, sender: int) -> float:
        """The share of the sender's message by which its image moves."""
        return float(feedback_rate(self._omegas[sender]))

    def weights(self, chunk: Chunk) -> Weights:
        previous = self._previous.get(chunk.index)
        return Weights(self.layout, chunk, self.base[chunk.index], self._step_scale, previous)

    def step(self, part: Chunk, steps: int) -> Step:
        push = self._push(part, steps)
        owed = Term(push.values, push.owed) if push else None
        return Step(self.weights(part), push=owed)

    def message_weight(self, sender: int, share: float, is_own: bool) -> float:
        return share * self._rate(sender)

    def _combine(self, chunk: Chunk, messages: Sequence[Message], push: Push | None) -> None:
        self._backends.select(chunk, messages).gossip(
            self.weights(chunk),
            messages,
            gap=self.gap[chunk.index],
            zeta=self.zeta,
            rate=self._rate(self._agent),
            is_fresh=self._is_fresh,
            push=push,
        )

    def start(self) -> None:
        super().start()
        for index, previous in self._previous.items():
            previous.copy_(self.base[index])

    def mix_start(self, chunk: Chunk, mixed: Tensor) -> None:
        self.gap[chunk.index].copy_(mixed)

    def finish_mixed_start(self) -> None:
        """The parameters stay as they are, and the rounds pull them together."""

    def take_over(self, other: Recursion) -> None:
        assert isinstance(other, ErrorFeedback)
        super().take_over(other)
        self._previous = other._previous

    def buffers(self) -> list[Tensor]:
        return [*super().buffers(), *self._previous.values()]
