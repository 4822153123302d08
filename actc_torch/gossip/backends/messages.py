"""One chunk of one agent's message in a round, as the backends encode and decode it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...compression import Compressor
from ...compression.tiled import TiledCompressor
from ...parameters.layout import Chunk


class Message(NamedTuple):
    """A payload, all that is needed to decode it, and its weight in the receiver's sum."""

    compressor: Compressor
    seed: int
    payload: Tensor
    weight: float = 0.0

    def decode(self, chunk: Chunk) -> Tensor:
        return self.compressor.decode(self.payload.to(chunk.device), chunk.size, self.seed)

    def is_well_formed(self, chunk: Chunk) -> bool:
        """Whether the payload decodes to finite values."""
        if isinstance(self.compressor, TiledCompressor):
            return self.compressor.is_well_formed(self.payload, chunk.size)
        return is_finite(self.decode(chunk))

    def encode_zeros(self, chunk: Chunk) -> None:
        """Write a payload that decodes to 0."""
        codec = self.compressor
        if isinstance(codec, TiledCompressor) and codec.fused:
            self.payload.zero_()  # its scales are then 0, and no kernel has to compile
        else:
            zeros = torch.zeros(chunk.size, dtype=codec.dtype, device=chunk.device)
            self.payload.copy_(codec.encode(zeros, self.seed))


class Encoding(NamedTuple):
    """What a backend found while it encoded. The sums are over a sample, which may be empty."""

    finite: bool
    error: float = 0.0  # |Q(x) - x|^2
    energy: float = 0.0  # |x|^2


def is_finite(values: Tensor) -> bool:
    return bool(torch.stack(values.aminmax()).isfinite().all())
