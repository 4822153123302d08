"""Compressing one fragment's values, with any compressor."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.buffer_pool import empty_like
from ..compression import Compressor
from ..compression.compact_eden import CompactEden


class NotFiniteError(ArithmeticError):
    """The values of a message hold NaN or infinity."""


class Codec(NamedTuple):
    """A compressor with the size, type and seed of one message."""

    compressor: Compressor
    size: int
    dtype: torch.dtype
    seed: int

    def encode(self, values: Tensor, extra: Tensor, factor: float) -> bytes:
        """The payload for `values + factor * extra`."""
        compressor, terms = self.compressor, (extra, factor)
        if not self._kernel_adds:
            values = torch.add(values, extra, alpha=factor, out=empty_like(values))
            values, terms = values.to(compressor.dtype), ()  # type: ignore[assignment]
        if not isinstance(compressor, CompactEden):
            return compressor.encode(_checked(values), self.seed).numpy().tobytes()
        try:  # its kernel looks at every value anyway
            return compressor.encode(values, self.seed, *terms).numpy().tobytes()
        except ValueError:
            raise NotFiniteError from None

    def decode(self, data: bytes, *terms: Tensor, sign: int = 1) -> Tensor:
        """The message's values. With one or two `terms`, their sum plus `sign` times the values."""
        compressor, payload = self.compressor, as_tensor(data)
        if not isinstance(compressor, CompactEden):
            values = _checked(compressor.decode(payload, self.size, self.seed)).to(self.dtype)
        elif not compressor.is_well_formed(payload):
            raise NotFiniteError
        elif self._kernel_adds:
            return compressor.decode(payload, self.size, self.seed, terms, sign)
        else:
            values = compressor.decode(payload, self.size, self.seed).to(self.dtype)
        if not terms:
            return values
        total = torch.add(*terms, out=empty_like(values)) if len(terms) > 1 else terms[0]
        return torch.add(total, values, alpha=sign, out=values)

    @property
    def _kernel_adds(self) -> bool:
        """The 1-bit kernel adds as it goes, which spares passes over memory."""
        is_one_bit = isinstance(self.compressor, CompactEden) and self.compressor.bits == 1
        return is_one_bit and self.dtype == torch.float32


def as_tensor(data: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, np.uint8).copy())


def _checked(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise NotFiniteError
    return values
