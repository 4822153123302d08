"""The `qsgd-l2:B` compressor of the ACTC paper: stochastic rounding scaled by the L2 norm."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._utils.devices import has_float64
from .base import FLOAT32_MAX, Compressor
from .packing import as_bytes, from_bytes, pack_stream, unpack_stream
from .randomness import random_words


class QSGDL2(Compressor):
    """A quantizer that rounds each entry at random, on a grid scaled to the vector's L2 norm.

    It rounds |x| / ||x|| to a multiple of 1 / L, with L = 2^r - 1 and r = bits - 1.

    The payload is the Euclidean norm and, per entry, a sign and r bits: 32 + M * bits in all.
    The error grows with the length M, so this is for small problems.
    """

    splittable = False

    def __init__(self, bits: int, fused: bool = True) -> None:
        if bits not in range(2, 17):
            raise ValueError(
                f"qsgd-l2 takes 2 to 16 bits, not {bits}. The sign counts: the paper's rate r is "
                "qsgd-l2:(r+1)."
            )
        self.bits = bits
        self.fused = fused
        self.levels = 2 ** (bits - 1) - 1

    @property
    def spec(self) -> str:
        return f"qsgd-l2:{self.bits}"

    def nbytes(self, n: int) -> int:
        return math.ceil(self.nbits(n) / 8)

    def nbits(self, n: int) -> int:
        return 32 + n * self.bits

    def omega(self, n: int) -> float:
        return min(n / self.levels**2, math.sqrt(n) / self.levels)

    def typical_omega(self, n: int) -> float:
        """The exact error on Gaussian input, where |x_m| / ||x|| = sin(t) has density cos^(n-2)."""
        if n < 2:
            return 0.0
        cells = 20_011
        angle = (np.arange(cells) + 0.5) / cells * min(math.pi / 2, 8 / math.sqrt(n))
        fraction = np.sin(angle) * self.levels % 1
        variance = np.average(fraction * (1 - fraction), weights=np.cos(angle) ** (n - 2))
        return float(n * variance / self.levels**2)

    def error_profile(self, variances: np.ndarray) -> np.ndarray:
        even = np.array(self.levels / math.sqrt(variances.shape[-1]))
        return _rounding_variance(even * np.sqrt(variances)) / _rounding_variance(even)

    @staticmethod
    def draws(seed: int, n: int, device: torch.device | None = None) -> Tensor:
        """The uniform number that is added to each entry before rounding down."""
        return (random_words(seed, n, device).double() + 0.5) / 2**32

    def encode(self, x: Tensor, seed: int) -> Tensor:
        if not has_float64(x.device):
            return self.encode(x.cpu(), seed).to(x.device)
        x = x.detach().reshape(-1).float().double()
        # Capping is harmless: rounding is unbiased for any scale at least as large as each entry.
        norm = x.square().sum().sqrt().clamp(max=FLOAT32_MAX).float()
        scaled = x.abs() / torch.where(norm > 0, norm, 1.0).double() * self.levels
        index = (scaled + self.draws(seed, len(x), x.device)).floor().int()
        return torch.cat([as_bytes(norm), pack_stream(index << 1 | (x < 0), self.bits)])

    def decode(self, payload: Tensor, n: int, seed: int) -> Tensor:
        if not has_float64(payload.device):
            return self.decode(payload.cpu(), n, seed).to(payload.device)
        norm = from_bytes(payload[:4], torch.float32).double()
        codes = unpack_stream(payload[4:], self.bits, n)
        return (((codes >> 1) * (1 - 2 * (codes & 1))).double() / self.levels * norm).float()

    def roundtrip_rows(self, rows: NDArray[np.float64], seeds: NDArray[np.int64]) -> np.ndarray:
        if not self.fused:
            return super().roundtrip_rows(rows, seeds)
        from .kernels import qsgd_l2

        return qsgd_l2.roundtrip_rows(np.ascontiguousarray(rows, np.float32), seeds, self.levels)


def _rounding_variance(deviation: np.ndarray) -> np.ndarray:
    """The variance that stochastic rounding to integers adds to a Gaussian of this deviation."""
    below_one = deviation * math.sqrt(2 / math.pi) - deviation**2
    waves = sum(
        np.exp(-2 * (math.pi * k * deviation) ** 2) / (math.pi * k) ** 2 for k in range(1, 6)
    )
    return np.where(deviation < 0.2, below_one, 1 / 6 - waves)
