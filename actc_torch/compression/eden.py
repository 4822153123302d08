"""The `eden:B` compressor, which quantizes each block after a random rotation."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from . import geometry
from .base import FLOAT32_MAX
from .geometry import BLOCK, COLUMNS, EDEN_LEVELS, TILE
from .packing import as_bytes, from_bytes, pack_planes, unpack_planes
from .randomness import random_words
from .tiled import TiledCompressor, all_finite, scaled_to_peak

_GAUSSIAN_OMEGA = {1: math.pi / 2 - 1, 2: 0.133, 4: 0.0096}
_MARGIN = 1.15  # two rotations leave very sparse blocks not quite Gaussian


class Eden(TiledCompressor):
    """The EDEN quantizer (Vargaftik et al., ICML 2022), which rotates and rounds blocks of 256.

        z = H D2 H D1 x            two randomised Hadamard transforms
        y = nearest Lloyd-Max level of z / rms(z)
        Q(x) = <z, z> / <z, y> * D1 H D2 H y

    One transform leaves a large bias on sparse blocks. With two, the bias is too small to measure,
    though not zero by proof. A block is a column of a 256 x 32 tile, so that a butterfly handles
    whole rows; the last tile has only the columns that it needs.
    """

    kind = geometry.EDEN
    rows, scale_bytes = BLOCK, 4  # what is sent of a block

    def __init__(self, bits: int, fused: bool = True) -> None:
        if bits not in EDEN_LEVELS:
            raise ValueError(f"eden takes 0.5, 1, 2 or 4 bits, not {bits}. qsgd takes 2 to 8.")
        super().__init__(bits, fused)

    @property
    def spec(self) -> str:
        return f"eden:{self.bits}"

    def nbytes(self, n: int) -> int:
        return _blocks(n) * (self.scale_bytes + self.rows * self.bits // 8)

    def omega(self, n: int) -> float:
        return _MARGIN * self.typical_omega(n)

    def typical_omega(self, n: int) -> float:
        return _GAUSSIAN_OMEGA[self.bits]

    def _pack_scales(self, scales: Tensor) -> Tensor:
        return as_bytes(scales)

    def _unpack_scales(self, payload: Tensor) -> Tensor:
        return from_bytes(payload, torch.float32)

    def encode_reference(self, x: Tensor, seed: int) -> Tensor:
        tiles = _spread(x)
        peaks = tiles.abs().amax(1, keepdim=True)
        first, second = _signs(seed, len(tiles), x.device)
        z = _transform_twice(first * scaled_to_peak(tiles, peaks, 1), second)
        energy = z.square().sum(1, keepdim=True)
        z, levels = z[:, : self.rows], self._levels(x)
        index = torch.zeros_like(z, dtype=torch.uint8)
        for threshold in (levels[1:] + levels[:-1]) / 2:
            index += z.abs() > threshold * (energy / BLOCK).sqrt()
        overlap = (z.abs() * levels[index.int()]).sum(1, keepdim=True)
        # The two transforms were not normalised: z is BLOCK times too large.
        ratio = energy / torch.where(overlap > 0, overlap, 1.0) / BLOCK
        scales = (ratio * peaks).clamp(max=FLOAT32_MAX).flatten()[: _blocks(len(x))]
        codes = _collect(index << 1 | (z < 0), len(x))
        return torch.cat(
            [self._pack_scales(scales), pack_planes(codes, self.bits, self.rows * COLUMNS)]
        )

    def decode_reference(self, payload: Tensor, n: int, seed: int) -> Tensor:
        split = self.scale_bytes * _blocks(n)
        scales = self._unpack_scales(payload[:split])
        scales = F.pad(scales, (0, -len(scales) % COLUMNS)).view(-1, 1, COLUMNS)
        codes = unpack_planes(payload[split:], self.bits, self.rows * COLUMNS)
        codes = _spread(codes, self.rows).int()
        y = self._levels(scales)[codes >> 1] * (1 - 2 * (codes & 1))
        y = F.pad(y, (0, 0, 0, BLOCK - self.rows))
        first, second = _signs(seed, len(y), y.device)
        x = first * _transform_twice(y, second) * (scales / BLOCK)
        return _collect(x.clamp(-FLOAT32_MAX, FLOAT32_MAX), n)[:n]

    def _levels(self, like: Tensor) -> Tensor:
        return torch.tensor(EDEN_LEVELS[self.bits], dtype=like.dtype, device="cpu").to(like.device)

    def is_well_formed(self, payload: Tensor, n: int) -> bool:
        return all_finite(payload[: 4 * _blocks(n)])


def _blocks(n: int) -> int:
    return math.ceil(n / BLOCK)


def _spread(x: Tensor, rows: int = BLOCK) -> Tensor:
    """Lay a vector out as [tile, rows, COLUMNS], with zeros in the last tile's unused places."""
    length = rows * COLUMNS
    whole = len(x) // length
    tiles = x.new_zeros(math.ceil(len(x) / length), rows, COLUMNS)
    tiles[:whole] = x[: whole * length].view(whole, rows, COLUMNS)
    if len(tail := x[whole * length :]):
        tail = F.pad(tail, (0, -len(tail) % rows)).view(rows, -1)
        tiles[-1, :, : tail.shape[1]] = tail
    return tiles


def _collect(tiles: Tensor, n: int) -> Tensor:
    """Undo `_spread`, keeping the padding up to a whole block."""
    whole = n // TILE
    return torch.cat([tiles[:whole].flatten(), tiles[whole:, :, : _blocks(n % TILE)].flatten()])


def _signs(seed: int, tiles: int, device: torch.device) -> tuple[Tensor, ...]:
    """Draw the random sign matrices D1 and D2.

    Entry 256 b + j of a tile takes bit b of word j, so one hash gives 32 signs.
    """
    words = random_words(seed, tiles * 2 * BLOCK, device).view(tiles, 2, 1, BLOCK).int()
    bits = (words >> torch.arange(COLUMNS, dtype=torch.int32, device=device)[:, None]) & 1
    return (1.0 - 2.0 * bits.float()).view(tiles, 2, BLOCK, COLUMNS).unbind(1)


def _transform_twice(tiles: Tensor, signs: Tensor) -> Tensor:
    """Apply H D H, where H is the Hadamard transform and D is `signs`.

    The stages of H commute. They run in the kernels' order, so that both paths round alike.
    """
    adjacent, apart = [0, 1, 2, 3], [4, 5, 6, 7]
    return _hadamard(signs * _hadamard(tiles, adjacent + apart), apart + adjacent)


def _hadamard(tiles: Tensor, stages: list[int]) -> Tensor:
    """The unnormalised Hadamard transform down each column."""
    for stage in stages:
        pairs = tiles.reshape(len(tiles), BLOCK >> (stage + 1), 2, COLUMNS << stage)
        upper, lower = pairs.unbind(2)
        tiles = torch.stack([upper + lower, upper - lower], dim=2)
    return tiles.view(len(tiles), BLOCK, COLUMNS)
