"""The shared code of compressors that work on tiles of 8,192 entries and have Numba kernels."""

from abc import abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .base import Compressor
from .geometry import TINY


class TiledCompressor(Compressor):
    """A compressor that runs Numba kernels on the CPU, and a torch reference on other devices."""

    kind: int

    def __init__(self, bits: int, fused: bool = True) -> None:
        self.bits = bits
        self.fused = fused

    @abstractmethod
    def encode_reference(self, x: Tensor, seed: int) -> Tensor: ...

    @abstractmethod
    def decode_reference(self, payload: Tensor, n: int, seed: int) -> Tensor: ...

    @abstractmethod
    def is_well_formed(self, payload: Tensor, n: int) -> bool:
        """Whether `payload` decodes to finite values, found without decoding it."""

    def encode(self, x: Tensor, seed: int) -> Tensor:
        x = x.detach().reshape(-1).to(self.dtype)
        if not (self.fused and x.is_cpu):
            return self.encode_reference(x, seed)
        from .kernels import vectors  # Numba is slow to import, and a single agent never needs it

        payload = torch.empty(self.nbytes(len(x)), dtype=torch.uint8, device="cpu")
        vectors.encode(self.kind, self.bits, x.contiguous().numpy(), seed, payload.numpy())
        return payload

    def decode(self, payload: Tensor, n: int, seed: int) -> Tensor:
        if payload.dtype != torch.uint8 or payload.shape != (self.nbytes(n),):
            raise ValueError(
                f"{self.spec} needs {self.nbytes(n)} uint8 for {n} entries, not "
                f"{payload.numel()} {payload.dtype}. Pass what encode() returned."
            )
        if not (self.fused and payload.is_cpu):
            return self.decode_reference(payload, n, seed)
        from .kernels import vectors

        x = torch.empty(n, dtype=torch.float32, device="cpu")
        vectors.decode(self.kind, self.bits, payload.contiguous().numpy(), seed, x.numpy())
        return x

    def roundtrip_rows(self, rows: NDArray[np.float64], seeds: NDArray[np.int64]) -> np.ndarray:
        if not self.fused:
            return super().roundtrip_rows(rows, seeds)
        from .kernels import vectors

        values = np.array(rows, dtype=np.float32, order="C")
        payload = np.empty(self.nbytes(rows.shape[1]), np.uint8)
        vectors.roundtrip_rows(self.kind, self.bits, values, seeds, payload)
        return values.astype(np.float64)


def scaled_to_peak(values: Tensor, peaks: Tensor, target: int) -> Tensor:
    """values * target / peaks, rounded as the kernels do, and with no overflow for tiny peaks."""
    boost = torch.where(peaks < TINY, 1 / TINY, 1.0).float()
    return (
        values * boost * (torch.full_like(peaks, target) / torch.where(peaks > 0, peaks * boost, 1))
    )


def all_finite(payload: Tensor, dtype: type = np.float32) -> bool:
    """Whether the floats in these CPU bytes are finite."""
    values: np.ndarray = payload.numpy().view(dtype)
    # The extremes carry NaN along and need no array of flags.
    return bool(np.isfinite(values.max(initial=0)) and np.isfinite(values.min(initial=0)))
