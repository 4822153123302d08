"""The `eden:0.5` compressor, which sends half a bit per entry."""

import math

import numpy as np
import torch
from torch import Tensor

from . import geometry
from .eden import Eden
from .geometry import BLOCK, LARGEST_BFLOAT16
from .packing import as_bytes, from_bytes


class HalfEden(Eden):
    """A 1-bit EDEN quantizer that sends the signs of only the first half of each rotated block.

    The rotation spreads every entry over the whole block, so no entry is left out. Scales are
    bfloat16, because at this rate they are a noticeable share of the payload.
    """

    kind = geometry.HALF_EDEN
    rows, scale_bytes = BLOCK // 2, 2

    def __init__(self, fused: bool = True) -> None:
        super().__init__(1, fused)

    @property
    def spec(self) -> str:
        return "eden:0.5"

    def typical_omega(self, n: int) -> float:
        return math.pi - 1

    def _pack_scales(self, scales: Tensor) -> Tensor:
        rounded = (scales.view(torch.int32) + 0x8000) >> 16
        return as_bytes(rounded.clamp(max=LARGEST_BFLOAT16).short())

    def _unpack_scales(self, payload: Tensor) -> Tensor:
        return from_bytes(payload, torch.bfloat16).float()

    def is_well_formed(self, payload: Tensor, n: int) -> bool:
        scales = payload[: 2 * math.ceil(n / BLOCK)].numpy().view(np.uint16)
        return bool(scales.max(initial=0) <= LARGEST_BFLOAT16)
