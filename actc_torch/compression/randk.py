"""The `randk:F` compressor, which sends a random fraction F of the entries."""

import math

import numpy as np
import torch
from torch import Tensor

from .base import FLOAT32_MAX, Compressor
from .packing import as_bytes, from_bytes
from .randomness import random_words


class RandK(Compressor):
    """A sparsifier that keeps k = ceil(fraction * n) random entries, scaled by n / k.

    The indices follow from the seed, so only the values are sent.
    """

    def __init__(self, fraction: float) -> None:
        if not 0 < fraction <= 1:
            raise ValueError(f"randk takes a fraction in (0, 1], such as 0.1, not {fraction}.")
        self.fraction = fraction

    @property
    def spec(self) -> str:
        return f"randk:{self.fraction:.12g}"

    def nbytes(self, n: int) -> int:
        return 4 * self._kept(n)

    def omega(self, n: int) -> float:
        return 1 / self.fraction - 1

    def typical_omega(self, n: int) -> float:
        return n / self._kept(n) - 1 if n else 0.0

    def error_profile(self, variances: np.ndarray) -> np.ndarray:
        return variances

    def encode(self, x: Tensor, seed: int) -> Tensor:
        x = x.detach().reshape(-1)
        return as_bytes(x[self._indices(len(x), seed, x.device)].float())

    def decode(self, payload: Tensor, n: int, seed: int) -> Tensor:
        values = from_bytes(payload, torch.float32)
        x = values.new_zeros(n)
        if n:
            scaled = (values * (n / len(values))).clamp(-FLOAT32_MAX, FLOAT32_MAX)
            x[self._indices(n, seed, x.device)] = scaled
        return x

    def _kept(self, n: int) -> int:
        return math.ceil(self.fraction * n * (1 - 1e-12))  # 0.07 * 100 is 7, not 8

    def _indices(self, n: int, seed: int, device: torch.device) -> Tensor:
        # One entry from each of k runs costs O(k), not a sort of all n. The random rotation
        # gives every entry the chance k / n even though the runs differ in length.
        k = self._kept(n)
        words = random_words(seed, k + 1, device)
        edges = torch.arange(k + 1, device=device) * n // max(k, 1)
        return (edges[:-1] + words[1:] % edges.diff() + (words[0] * n >> 32)) % max(n, 1)
