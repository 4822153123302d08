"""A codec that rounds non-negative values down to 4 bits each, on a logarithmic scale.

A payload holds each block's lowest level and then the distance between its levels, as int16, and
then two codes a byte: entry j shares one with entry j + n / 2. The upper half of a float's bits
rises by 128 as the float doubles, and serves as its logarithm.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .geometry import ABSENT, BLOCK, LARGEST_BFLOAT16, LOG_LEVELS, LOG_RANGE, NAN_BFLOAT16


def nbytes(n: int) -> int:
    return 4 * n // BLOCK + n // 2


def encode(values: Tensor, fused: bool = True) -> Tensor:
    """Encode whole blocks of float32. A negative or non-finite value is marked as absent.

    Each row of a matrix gets a payload of its own, as in the functions below.
    """
    *rows, n = values.shape
    if fused and values.is_cpu:
        from .kernels import logarithmic

        payload = torch.empty(*rows, nbytes(n), dtype=torch.uint8, device="cpu")
        for row, target in zip(_rows(values), _rows(payload), strict=True):
            logarithmic.encode(row, target)
        return payload
    logs = (values.nan_to_num(-1.0, -1.0).view(torch.int32) >> 16).float().view(*rows, -1, BLOCK)
    top = logs.amax(-1, keepdim=True).clamp_(min=0)
    lowest = torch.maximum(logs.where(logs > 0, top).amin(-1, keepdim=True), top - LOG_RANGE)
    spacing = ((top - lowest) / LOG_LEVELS).floor_() + 1
    absent = logs.clamp(-1, 0).mul_(-ABSENT)
    codes = logs.sub_(lowest - spacing - 0.5).div_(spacing).clamp_(0, LOG_LEVELS)
    first, second = torch.maximum(codes, absent).to(torch.uint8).view(*rows, 2, -1).unbind(-2)
    head = torch.cat([lowest, spacing], -2).short().view(*rows, -1).view(torch.uint8)
    return torch.cat([head, first | second << 4], -1)


def decode(payload: Tensor, n: int) -> Tensor:
    """Decode `n` values, with NaN where absent. The rest are finite and >= 0 for any payload."""
    rows, (head, packed) = payload.shape[:-1], payload.tensor_split([4 * n // BLOCK], -1)
    head = head.clone(memory_format=torch.contiguous_format)  # which aligns it
    lowest, spacing = head.view(torch.int16).int().view(*rows, 2, -1, 1).unbind(-3)
    codes = torch.cat([packed & 15, packed >> 4], -1).int().view(*rows, -1, BLOCK)
    logs = (codes * spacing).add_(lowest - spacing).clamp_(0, LARGEST_BFLOAT16)
    logs = logs.mul_(codes.clamp(max=1)).where(codes != ABSENT, NAN_BFLOAT16)
    return (logs << 16).view(torch.float32).view(*rows, n)


def differences(
    own: Tensor, others: Sequence[tuple[Tensor, float]], n: int, fused: bool = True
) -> Tensor:
    """The weighted sum of (other - own), over the entries that both payloads have."""
    total = torch.zeros(*own.shape[:-1], n, dtype=torch.float32, device=own.device)
    if fused and own.is_cpu:
        from .kernels import logarithmic

        for payload, weight in others:
            for rows in zip(_rows(total), _rows(payload), _rows(own), strict=True):
                logarithmic.add_difference(*rows, weight)
        return total
    given = decode(own, n)
    for payload, weight in others:
        total.add_(decode(payload, n).sub_(given).nan_to_num_(0.0), alpha=weight)
    return total


def _rows(tensor: Tensor) -> np.ndarray:
    return np.atleast_2d(tensor.numpy())
