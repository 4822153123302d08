"""The backend in plain torch. It runs on any device, and is the reference for the others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils.host_copies import Pending
from ...compression import Compressor
from ...parameters.layout import Chunk, Layout
from .base import Backend
from .messages import Encoding, Message, is_finite
from .operands import Guess, Push, Step, Term, Weights

_MEASURE_EVERY = 8  # messages: measuring the compression error costs one more decode


class PlainBackend(Backend):
    """A round's arithmetic as ordinary tensor operations, with temporaries of a chunk's size."""

    def __init__(self) -> None:
        self._has_measured = False

    def supports(self, chunk: Chunk, compressors: Sequence[Compressor]) -> bool:
        return True

    def encode(self, step: Step, message: Message) -> Pending[Encoding]:
        codec, seed, payload, _ = message
        x = _evaluate(step).to(codec.dtype)
        if not is_finite(x):
            return Pending.done(Encoding(False))
        encoded = codec.encode(x, seed)
        if encoded.dtype != torch.uint8 or encoded.shape != payload.shape:
            raise ValueError(
                f"{codec.spec}.encode() must return nbytes({len(x)}) = {len(payload)} uint8, but "
                f"gave {encoded.dtype} of shape {list(encoded.shape)}."
            )
        payload.copy_(encoded)
        if self._has_measured and seed % _MEASURE_EVERY:
            return Pending.done(Encoding(True))
        error = codec.decode(encoded, len(x), seed) - x
        encoding = Encoding(True, float(error.norm()) ** 2, float(x.norm()) ** 2)
        self._has_measured |= encoding.energy > 0
        return Pending.done(encoding)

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
        mixed, own = _decode_and_sum(weights.chunk, messages)
        if residual is not None:
            owed = Term(push.values, 1 / zeta * push.owed) if push else None
            intended = _evaluate(Step(weights, weights.step_scale / zeta, gap, owed))
            residual.add_(intended.sub_(own), alpha=zeta)
        gap.add_(mixed)
        weights.base.add_(mixed.add_(own, alpha=zeta))
        weights.layout.staging(weights.chunk).copy_(weights.base)
        weights.write()
        if push:
            push.values.add_(gap, alpha=push.beta * zeta)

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
        mixed, own = _decode_and_sum(weights.chunk, messages)
        weights.base.add_(own, alpha=rate)
        gap.add_(mixed)
        distance = mixed.mul_(1 / rate - 1).add_(gap) if is_fresh else gap
        w = weights.read()
        if push:
            w.add_(push.values, alpha=push.owed)
        w.add_(distance, alpha=zeta)
        weights.write()
        if push:
            push.values.add_(distance, alpha=push.beta * zeta)

    def set_aside(self, weights: Weights, sent: Tensor, guess: Guess | None) -> None:
        guessed = Term(guess.values, -guess.lead) if guess else None
        weights.base.add_(sent.copy_(_evaluate(Step(weights, push=guessed))))
        if weights.chunk.rounded:  # so that w is `base` rounded, as `Weights.read` assumes
            weights.layout.write(weights.chunk, weights.base)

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
        mixed, own = _decode_and_sum(weights.chunk, messages)
        w = weights.read()
        residual.add_(sent - own)
        move = mixed.sub_(sent)
        weights.base.add_(move)
        w.add_(move)
        if guess:
            w.sub_(guess.values, alpha=guess.lead)
            w.add_(guess.values.copy_(move).mul_(trust), alpha=new_lead)
        weights.write()

    def add(self, layout: Layout, chunk: Chunk, values: Tensor, weight: float) -> None:
        add_by_copying(layout, chunk, values, weight)


def add_by_copying(layout: Layout, chunk: Chunk, values: Tensor, weight: float) -> None:
    """`Backend.add` through the layout's staging buffer, for tensors of any type and strides."""
    layout.read(chunk).add_(values, alpha=weight)
    layout.write(chunk)


def _evaluate(step: Step) -> Tensor:
    """The value of the step, in the layout's staging buffer."""
    x = step.weights.read().sub_(step.weights.base)
    if step.scale != 1:
        x.mul_(step.scale)
    if step.gap is not None:
        x.add_(step.gap)
    for term in filter(None, (step.push, step.residual)):
        x.add_(term.values, alpha=term.weight)
    return x


def _decode_and_sum(chunk: Chunk, messages: Sequence[Message]) -> tuple[Tensor, Tensor]:
    """The weighted sum of the messages, and the last one alone."""
    total = torch.zeros(chunk.size, dtype=chunk.dtype, device=chunk.device)
    for message in messages:
        decoded = message.decode(chunk).to(chunk.dtype)
        total.add_(decoded, alpha=message.weight)
    return total, decoded
