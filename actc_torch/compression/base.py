"""The interface that every compressor implements."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

FLOAT32_MAX = float(np.finfo(np.float32).max)


class Compressor(ABC):
    """The base class of compressors: unbiased random maps Q with E|Q(x) - x|^2 <= omega |x|^2.

    A subclass implements `encode`, `decode`, `nbytes` and `omega`. Its randomness must come from
    `seed` alone: the sender and each receiver decode the same payload and must get the same values.

    >>> import torch, actc_torch as actc
    >>> qsgd = actc.make_compressor("qsgd:4")
    >>> qsgd.nbytes(1024)
    528
    >>> qsgd.roundtrip(torch.tensor([7.0, -3.0, 0.0]), seed=1).round()
    tensor([ 7., -3.,  0.])
    """

    #: The type that `encode` is given and `decode` returns.
    dtype: torch.dtype = torch.float32

    #: Whether a large model may be compressed chunk by chunk.
    splittable: bool = True

    @property
    def spec(self) -> str:
        """The name that agents compare at the start, to check that they decode alike.

        It must include every option that changes the payload.
        """
        return type(self).__qualname__

    @abstractmethod
    def encode(self, x: Tensor, seed: int) -> Tensor:
        """Compress the finite vector `x` into `nbytes(len(x))` uint8. `seed` is below 2^32."""

    @abstractmethod
    def decode(self, payload: Tensor, n: int, seed: int) -> Tensor:
        """The `n` values that `payload` stands for, on the payload's device."""

    @abstractmethod
    def nbytes(self, n: int) -> int:
        """The exact size of the payload for `n` entries."""

    @abstractmethod
    def omega(self, n: int) -> float:
        """A bound on E|Q(x) - x|^2 / |x|^2 over inputs of `n` entries."""

    def nbits(self, n: int) -> int:
        """The payload's size before it is padded to whole bytes."""
        return 8 * self.nbytes(n)

    def typical_omega(self, n: int) -> float:
        """The relative error to expect on real updates, which is what zeta="auto" plans for."""
        return self.omega(n)

    def error_profile(self, variances: np.ndarray) -> np.ndarray:
        """Each entry's error on Gaussian input with these variances, relative to equal variances.

        Only the predictions in `theory` use this. The last axis of `variances` runs over the
        entries, and has mean 1.
        """
        return np.ones_like(variances)

    def for_dtype(self, dtype: torch.dtype) -> "Compressor":
        """The compressor to use on state of this dtype. Lossy compressors always use float32."""
        return self

    def roundtrip(self, x: Tensor, seed: int = 0) -> Tensor:
        """Q(x) as a receiver decodes it, in the shape and type of `x`."""
        codec = self.for_dtype(x.dtype)
        flat = x.detach().reshape(-1).to(codec.dtype)
        if not flat.isfinite().all():
            raise ValueError(f"{self.spec} cannot compress NaN or infinity; check the input.")
        seed &= 0xFFFFFFFF
        decoded = codec.decode(codec.encode(flat, seed), flat.numel(), seed)
        return decoded.to(x.dtype).reshape(x.shape)

    def roundtrip_rows(self, rows: NDArray[np.float64], seeds: NDArray[np.int64]) -> np.ndarray:
        """`roundtrip` of each row with its own seed. Override it to speed up the simulator."""
        pairs = zip(torch.from_numpy(rows), seeds.tolist(), strict=True)
        return torch.stack([self.roundtrip(row, seed) for row, seed in pairs]).numpy()

    def __repr__(self) -> str:
        return f"<compressor {self.spec}>"
