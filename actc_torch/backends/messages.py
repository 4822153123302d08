"""One chunk of one agent's message."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..compression import Compressor
from ..compression.tiled import TiledCompressor
from ..parameters.layout import Chunk


class Message(NamedTuple):
    compressor: Compressor
    seed: int
    payload: Tensor
    weight: float = 0.0  # its share of `mixed`

    def decode(self, chunk: Chunk) -> Tensor:
        return self.compressor.decode(self.payload.to(chunk.device), chunk.size, self.seed)

    def is_well_formed(self, chunk: Chunk) -> bool:
        if isinstance(self.compressor, TiledCompressor):
            return self.compressor.is_well_formed(self.payload, chunk.size)
        return is_finite(self.decode(chunk))


class Encoding(NamedTuple):
    """How encoding went. The sums are over a sample, which may be empty."""

    finite: bool
    error: float = 0.0  # |Q(x) - x|^2
    energy: float = 0.0  # |x|^2


def decode_and_sum(chunk: Chunk, messages: Sequence[Message]) -> tuple[Tensor, Tensor]:
    """Their weighted sum, and the last one alone."""
    total = torch.zeros(chunk.size, dtype=chunk.dtype, device=chunk.device)
    for message in messages:
        decoded = message.decode(chunk).to(chunk.dtype)
        total.add_(decoded, alpha=message.weight)
    return total, decoded


def is_finite(values: Tensor) -> bool:
    return bool(torch.stack(values.aminmax()).isfinite().all())
