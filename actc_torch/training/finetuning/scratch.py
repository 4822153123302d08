"""Random weights that are the same on every host, so that a pretraining starts without sending any.

torch draws normal numbers with each processor's own logarithm and sine, which differ in the last
bits. These come from integers and one multiplication.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_SLICE = 2**20  # entries
_BYTES = 8  # in each number. Their sum is close to normal, and ends at 4.9 standard deviations.
_MEAN, _DEVIATION = _BYTES * 255 // 2, math.sqrt(_BYTES * (256**2 - 1) / 12)


class PortableRandomness(TorchDispatchMode):
    """Inside, `normal_` and `uniform_` follow from the seed and from their order alone."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._bits = np.random.PCG64(seed % 2**63)  # NumPy keeps its stream across versions

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_normal = function is torch.ops.aten.normal_.default
        if not (is_normal or function is torch.ops.aten.uniform_.default) or args[0].is_meta:
            return function(*args, **kwargs or {})
        tensor, given = args[0], list(args[1:])
        first, second = given + [0.0, 1.0][len(given) :]
        flat = torch.empty(tensor.numel(), dtype=torch.float32, device="cpu")
        for part in flat.split(_SLICE):
            if is_normal:
                part.copy_(self._sums(len(part))).mul_(second / _DEVIATION).add_(first)
            else:
                part.copy_(self._whole(len(part))).mul_((second - first) / 2**24).add_(first)
        return tensor.copy_(flat.view(tensor.shape))

    def _sums(self, count: int) -> Tensor:
        octets = self._bits.random_raw(count).view(np.uint8).reshape(count, _BYTES)
        return torch.from_numpy(octets.sum(1, dtype=np.int32) - _MEAN)

    def _whole(self, count: int) -> Tensor:
        """Below 2^24, which float32 holds exactly."""
        return torch.from_numpy((self._bits.random_raw(count) >> np.uint64(40)).astype(np.int32))
