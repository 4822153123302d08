"""What the Numba and Triton backends share: their kernels take the same buffers and factors.

`numba/rounds.py` has the equation of each kernel.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

from torch import Tensor

from ..._utils.host_copies import Pending
from ...compression import Compressor
from ...compression.tiled import TiledCompressor
from .base import Backend
from .messages import Encoding, Message
from .operands import Push, Step, Weights


def is_fused(compressor: Compressor) -> TypeGuard[TiledCompressor]:
    """Whether the kernels have its codec, and it was not asked for its torch reference."""
    return isinstance(compressor, TiledCompressor) and compressor.fused


class Buffers(NamedTuple):
    """The state that the kernels `compress` and `combine` take, beside w and its base."""

    gap: Tensor | None
    push: Tensor | None
    residual: Tensor | None


class CompressFactors(NamedTuple):
    """The numbers that the kernel `compress` takes, in its order."""

    gap_weight: float
    step_weight: float
    push_weight: float


class CombineFactors(NamedTuple):
    """The numbers that the kernel `combine` takes, in its order. A `pull` of 0 makes it ACTC's."""

    gain: float
    pull: float
    fresh_pull: float
    owed: float
    learning: float


class FusedBackend(Backend):
    """A backend whose kernels each do a whole operation in one pass over memory."""

    @abstractmethod
    def _compress(
        self, weights: Weights, buffers: Buffers, factors: CompressFactors, message: Message
    ) -> Pending[Encoding]: ...

    @abstractmethod
    def _combine(
        self,
        weights: Weights,
        buffers: Buffers,
        factors: CombineFactors,
        messages: Sequence[Message],
    ) -> None: ...

    def encode(self, step: Step, message: Message) -> Pending[Encoding]:
        push, push_weight = step.push or (None, 0.0)
        residual, residual_weight = step.residual or (None, 0.0)
        if step.gap is None:  # the residual takes its place, which has a factor
            buffers, gap_weight = Buffers(residual, push, None), residual_weight
        elif residual is None or residual_weight == 1:
            buffers, gap_weight = Buffers(step.gap, push, residual), 1.0
        else:
            raise ValueError("Beside a gap, the kernels take a residual only with a weight of 1.")
        factors = CompressFactors(gap_weight, step.scale, push_weight)
        return self._compress(step.weights, buffers, factors, message)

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
        values, owed, beta = push or (None, 0.0, 0.0)
        factors = CombineFactors(zeta, 0.0, 0.0, owed, beta * zeta)
        self._combine(weights, Buffers(gap, values, residual), factors, messages)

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
        values, owed, beta = push or (None, 0.0, 0.0)
        fresh_pull = zeta * (1 / rate - 1) if is_fresh else 0.0
        factors = CombineFactors(rate, zeta, fresh_pull, owed, beta)
        self._combine(weights, Buffers(gap, values, None), factors, messages)
