"""What the shared model holds or multiplies in 16 bits.

A residual is a quantizer's error, which is far coarser than bfloat16's. Whitening's factors are
estimates, and are damped. The shared model and the outer momentum keep all their bits.
"""

import torch
from torch import Tensor

from .._utils.buffer_pool import empty

RESIDUAL, FACTORS = torch.bfloat16, torch.float16
#: The shortest side of a matrix whose products gain from bfloat16, on a CPU that computes in it.
_WIDE = 192
_HAS_BFLOAT16 = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def of_residual(dtype: torch.dtype) -> torch.dtype:
    """For values of this type."""
    return RESIDUAL if dtype == torch.float32 else dtype


def of_products(x: Tensor, device: torch.device) -> torch.dtype:
    """For whitening the matrix `x`."""
    is_faster = _HAS_BFLOAT16 and device.type == "cpu" and min(x.shape) >= _WIDE
    return torch.bfloat16 if is_faster else torch.float32


def converted(values: Tensor, dtype: torch.dtype) -> Tensor:
    """`values.to(dtype)` on the CPU, with memory from the pool."""
    if values.dtype == dtype:
        return values
    return empty(values.numel(), dtype).view(values.shape).copy_(values)
