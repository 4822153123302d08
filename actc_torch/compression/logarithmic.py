"""A codec that rounds non-negative values down to 4 bits each, on a logarithmic scale.

A payload holds each block's lowest level and then the distance between its levels, as int16, and
then two codes a byte: entry j shares one with entry j + n / 2. The upper half of a float's bits
rises by 128 as the float doubles, and serves as its logarithm.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .geometry import ABSENT, BLOCK, LARGEST_BFLOAT16, LOG_LEVELS, LOG_RANGE, NAN_BFLOAT16
from .packing import as_bytes, from_bytes


def nbytes(n: int) -> int:
    return 4 * n // BLOCK + n // 2


def encode(values: Tensor, fused: bool = True) -> Tensor:
    """Encode whole blocks of float32. A negative or non-finite value is marked as absent."""
    if fused and values.is_cpu:
        from .kernels import logarithmic

        payload = torch.empty(nbytes(len(values)), dtype=torch.uint8, device="cpu")
        logarithmic.encode(values.numpy(), payload.numpy())
        return payload
    logs = (values.nan_to_num(-1.0, -1.0).view(torch.int32) >> 16).float().view(-1, BLOCK)
    top = logs.amax(1, keepdim=True).clamp_(min=0)
    lowest = torch.maximum(logs.where(logs > 0, top).amin(1, keepdim=True), top - LOG_RANGE)
    spacing = ((top - lowest) / LOG_LEVELS).floor_() + 1
    absent = logs.clamp(-1, 0).mul_(-ABSENT)
    codes = logs.sub_(lowest - spacing - 0.5).div_(spacing).clamp_(0, LOG_LEVELS)
    first, second = torch.maximum(codes, absent).to(torch.uint8).view(2, -1)
    return torch.cat([as_bytes(torch.stack([lowest, spacing]).short()), first | second << 4])


def decode(payload: Tensor, n: int) -> Tensor:
    """Decode `n` values, with NaN where absent. The rest are finite and >= 0 for any payload."""
    lowest, spacing = from_bytes(payload[: 4 * n // BLOCK], torch.int16).int().view(2, -1, 1)
    packed = payload[4 * n // BLOCK :]
    codes = torch.cat([packed & 15, packed >> 4]).int().view(-1, BLOCK)
    logs = (codes * spacing).add_(lowest - spacing).clamp_(0, LARGEST_BFLOAT16)
    logs = logs.mul_(codes.clamp(max=1)).where(codes != ABSENT, NAN_BFLOAT16)
    return (logs << 16).view(torch.float32).view(-1)


def differences(
    own: Tensor, others: Sequence[tuple[Tensor, float]], n: int, fused: bool = True
) -> Tensor:
    """The weighted sum of (other - own), over the entries that both payloads have."""
    total = torch.zeros(n, dtype=torch.float32, device=own.device)
    if fused and own.is_cpu:
        from .kernels import logarithmic

        for payload, weight in others:
            logarithmic.add_difference(total.numpy(), payload.numpy(), own.numpy(), weight)
        return total
    given = decode(own, n)
    for payload, weight in others:
        total.add_(decode(payload, n).sub_(given).nan_to_num_(0.0), alpha=weight)
    return total
