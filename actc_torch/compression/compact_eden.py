"""The form of `eden:B` that the shared-model recursion sends, with one byte for each scale."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils.buffer_pool import empty
from .base import Compressor
from .eden import Eden
from .geometry import BLOCK

# A scale keeps its exponent and three bits of its mantissa, which make an 11-bit level.
_DROPPED_BITS = 20
_LOWEST, _HIGHEST = 16 * 8, 244 * 8  # levels whose sums neither underflow nor overflow
_CODES = 255  # of a block's level, counted down from the message's highest. 0 stands for zeros.


class CompactEden(Compressor):
    """EDEN on blocks of 256 consecutive entries, at 1/32 bit per entry for the scales.

    A payload holds its highest level, a code for each block, and the packed entries. At one bit
    they are trellis-coded, and so err less than `Eden`'s: see `kernels/trellis.py`. Every sum in
    decoding those is exact in float32, so all processors get the same bits. It runs on the CPU.
    """

    def __init__(self, bits: int) -> None:
        self.bits, self._wide = bits, Eden(bits)

    @property
    def spec(self) -> str:
        return f"compact {self._wide.spec}"

    def nbytes(self, n: int) -> int:
        return 2 + math.ceil(n / BLOCK) * (1 + BLOCK * self.bits // 8)

    def omega(self, n: int) -> float:
        return self._wide.omega(n)

    def typical_omega(self, n: int) -> float:
        return self._wide.typical_omega(n)

    def encode(
        self, x: Tensor, seed: int, extra: Tensor | None = None, factor: float = 0
    ) -> Tensor:
        """With `extra`, it encodes `x + factor * extra`. Only the 1-bit form takes that."""
        from .kernels import blocks, trellis  # Numba is slow to import; one agent never needs it

        wide, split = np.empty(self._wide.nbytes(len(x)), np.uint8), 4 * math.ceil(len(x) / BLOCK)
        if self.bits == 1:
            extras = () if extra is None else (_term(extra, len(x)), factor)
            trellis.encode(x.contiguous().numpy(), seed, wide, *extras)
        else:
            assert extra is None
            blocks.encode(self.bits, x.contiguous().numpy(), seed, wide)
        rounded = (wide[:split].view(np.int32) >> (_DROPPED_BITS - 1)) + 1 >> 1
        levels = np.minimum(rounded, _HIGHEST)
        highest = int(levels.max(initial=0))
        codes = np.maximum(levels - highest + _CODES, 0).astype(np.uint8)
        head = np.array([highest], "<u2").view(np.uint8)
        return torch.from_numpy(np.concatenate([head, codes, wide[split:]]))

    def decode(
        self, payload: Tensor, n: int, seed: int, terms: Sequence[Tensor] = (), sign: int = 1
    ) -> Tensor:
        """With `terms`, it gives their sum plus `sign` times the values. That too needs 1 bit."""
        from .kernels import blocks, trellis

        data, split = payload.numpy(), 2 + math.ceil(n / BLOCK)
        codes = data[2:split].astype(np.int32)
        levels = codes + (min(_highest_level(payload), _HIGHEST) - _CODES)
        scales = np.where((codes > 0) & (levels >= _LOWEST), levels << _DROPPED_BITS, 0)
        wide = np.concatenate([scales.astype(np.int32).view(np.uint8), data[split:]])
        x = empty(n, torch.float32)
        if self.bits == 1:
            trellis.decode(wide, seed, x.numpy(), [_term(term, n) for term in terms], sign)
        else:
            assert not terms
            blocks.decode(self.bits, wide, seed, x.numpy())
        return x

    def is_well_formed(self, payload: Tensor) -> bool:
        return _highest_level(payload) <= _HIGHEST


def _term(tensor: Tensor, n: int) -> np.ndarray:
    if tensor.shape != (n,):  # the kernel checks no bounds
        raise IndexError(f"A term has the shape {tuple(tensor.shape)}, in a message of {n} values.")
    return tensor.contiguous().numpy()


def _highest_level(payload: Tensor) -> int:
    return int.from_bytes(payload.numpy()[:2].tobytes(), "little")


def compile_kernel() -> None:
    for bits in (1, 2):
        CompactEden(bits).roundtrip(torch.zeros(1, dtype=torch.float32, device="cpu"))


def compact(compressor: Compressor) -> Compressor:
    """The compact form of an `eden:1`, `eden:2` or `eden:4`. Any other is returned as it is."""
    is_eden = type(compressor) is Eden and compressor.fused
    return CompactEden(compressor.bits) if is_eden else compressor  # type: ignore[attr-defined]
