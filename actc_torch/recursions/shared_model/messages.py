"""Encoding and decoding one fragment's message, with any compressor."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...compression import Compressor
from ...compression.compact_eden import CompactEden


class NotFiniteError(ArithmeticError):
    """The values of a message hold NaN or infinity."""


class Codec(NamedTuple):
    """A compressor with the size, type and seed of one message."""

    compressor: Compressor
    size: int
    dtype: torch.dtype
    seed: int

    def encode(self, values: Tensor) -> Tensor:
        values = values.to(self.compressor.dtype)
        if isinstance(self.compressor, CompactEden):  # its kernel looks at every value anyway
            try:
                return self.compressor.encode(values, self.seed)
            except ValueError:
                raise NotFiniteError from None
        return self.compressor.encode(_checked(values), self.seed)

    def decode(self, payload: Tensor) -> Tensor:
        if isinstance(self.compressor, CompactEden):
            if not self.compressor.is_well_formed(payload):
                raise NotFiniteError
            return self.compressor.decode(payload, self.size, self.seed).to(self.dtype)
        aligned = payload.clone()
        return _checked(self.compressor.decode(aligned, self.size, self.seed)).to(self.dtype)


def _checked(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise NotFiniteError
    return values
