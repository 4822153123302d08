"""The interface of a backend: the few operations on one chunk from which every round is made.

In the equations, `mixed` is the weighted sum of the decoded messages. `own` is the last message
alone, which is always the agent's own.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ..._utils.host_copies import Pending
from ...compression import Compressor
from ...parameters.layout import Chunk, Layout
from .messages import Encoding, Message
from .operands import Guess, Push, Step, Weights


class Backend(ABC):
    """One implementation of a round's arithmetic. All give the same results, but for rounding."""

    @abstractmethod
    def supports(self, chunk: Chunk, compressors: Sequence[Compressor]) -> bool:
        """Whether this backend can work on the chunk, with messages from these compressors."""

    @abstractmethod
    def encode(self, step: Step, message: Message) -> Pending[Encoding]:
        """Compress the step into the message's payload. A GPU may finish that later."""

    @abstractmethod
    def combine(
        self,
        weights: Weights,
        messages: Sequence[Message],
        *,
        gap: Tensor,
        zeta: float,
        residual: Tensor | None = None,
        push: Push | None = None,
    ) -> None:
        """Set w to the combination of the messages, as ACTC does.

        residual += step_scale (w - base) + owed push + zeta (gap - own)
        gap      += mixed
        w = base += mixed + zeta own
        push     += beta zeta gap
        """

    @abstractmethod
    def gossip(
        self,
        weights: Weights,
        messages: Sequence[Message],
        *,
        gap: Tensor,
        zeta: float,
        rate: float,
        is_fresh: bool,
        push: Push | None = None,
    ) -> None:
        """Pull w towards the neighbours and leave it unquantized, as CHOCO-SGD does.

        base += rate own
        gap  += mixed
        pull  = zeta gap, plus zeta (1 / rate - 1) mixed if `is_fresh`
        w    += owed push + pull
        push += beta pull
        """

    @abstractmethod
    def set_aside(self, weights: Weights, sent: Tensor, guess: Guess | None) -> None:
        """Keep the step that has just been sent, until the other agents' steps arrive.

        sent  = w - base - lead guess
        base += sent
        """

    @abstractmethod
    def replace_by_mean(
        self,
        weights: Weights,
        messages: Sequence[Message],
        *,
        sent: Tensor,
        residual: Tensor,
        guess: Guess | None,
        new_lead: float,
        trust: float,
    ) -> None:
        """Put the agents' mean step in the place of the one that was set aside.

        residual += sent - own
        move      = mixed - sent
        base     += move
        w        += move - lead guess + new_lead trust move
        guess     = trust move
        """

    @abstractmethod
    def add(self, layout: Layout, chunk: Chunk, values: Tensor, weight: float) -> None:
        """w += weight values."""
