"""The `qsgd:B` compressor: stochastic rounding with one scale for each block of 256 entries."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from . import geometry
from .geometry import BLOCK, TILE
from .packing import as_bytes, from_bytes, pack_planes, round_up, unpack_planes
from .randomness import random_words
from .tiled import TiledCompressor, all_finite, scaled_to_peak

_HALF_CELL = 2.0**-17  # half the draws' spacing; added first, to round exactly as the kernel does


class QSGD(TiledCompressor):
    """A quantizer that rounds each entry at random, on a grid scaled to its block's peak.

    It rounds x / max|block| to a multiple of 1 / L, with L = 2^(bits - 1) - 1.

    After Alistarh et al., NeurIPS 2017. The payload is a float32 per block, then the codes.
    """

    kind = geometry.QSGD

    def __init__(self, bits: int, fused: bool = True) -> None:
        if bits not in range(2, 9):
            raise ValueError(f"qsgd takes 2 to 8 bits, not {bits}. For 1 bit use eden:1.")
        super().__init__(bits, fused)
        self.levels = 2 ** (bits - 1) - 1

    @property
    def spec(self) -> str:
        return f"qsgd:{self.bits}"

    def nbytes(self, n: int) -> int:
        return _scale_bytes(n) + round_up(n, 8) * self.bits // 8

    def omega(self, n: int) -> float:
        block = min(n, BLOCK)
        return min(block / (4 * self.levels**2), math.sqrt(block) / self.levels)

    def typical_omega(self, n: int) -> float:
        # Rounding noise is step^2 / 6, and a block of updates peaks at about 4 times its RMS.
        # With one level most entries are far below a step, and the error is smaller than that.
        return min(self.omega(n), 4.0**2 / (6 * self.levels**2), 1.8)

    @staticmethod
    def draws(seed: int, n: int, device: torch.device | None = None) -> Tensor:
        """The uniform number that is added to each entry before rounding down.

        16 bits each: level + draw is then exact in float32, so a zero is never rounded up, and one
        hash serves an entry in each half of a block.
        """
        words = random_words(seed, round_up(n, BLOCK) // 2, device).view(-1, BLOCK // 2)
        cells = torch.cat([words >> 16, words & 0xFFFF], dim=1).flatten()[:n]
        return (cells.float() + 0.5) / 2**16

    def encode_reference(self, x: Tensor, seed: int) -> Tensor:
        blocks = F.pad(x, (0, -len(x) % BLOCK)).view(-1, BLOCK)
        peaks = blocks.abs().amax(1, keepdim=True)
        draws = self.draws(seed, blocks.numel(), x.device).view_as(blocks)
        codes = (
            scaled_to_peak(blocks, peaks, self.levels)
            + (self.levels + _HALF_CELL)
            + (draws - _HALF_CELL)
        )
        codes = codes.clamp(0, 2 * self.levels)
        codes = codes.to(torch.uint8).flatten()[: round_up(len(x), 8)]
        return torch.cat([as_bytes(peaks), pack_planes(codes, self.bits, TILE)])

    def decode_reference(self, payload: Tensor, n: int, seed: int) -> Tensor:
        peaks = from_bytes(payload[: _scale_bytes(n)], torch.float32)
        codes = unpack_planes(payload[_scale_bytes(n) :], self.bits, TILE)[:n]
        unit = (codes.float() - self.levels) * (1 / self.levels)
        return unit.clamp(max=1.0) * peaks.repeat_interleave(BLOCK)[:n]

    def is_well_formed(self, payload: Tensor, n: int) -> bool:
        return all_finite(payload[: _scale_bytes(n)])


def _scale_bytes(n: int) -> int:
    return 4 * math.ceil(n / BLOCK)
