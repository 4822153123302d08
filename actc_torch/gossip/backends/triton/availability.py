"""Which devices and compressors the Triton kernels are for. This module does not import Triton."""

import importlib.util

import torch

from ....compression import Compressor
from ....compression.geometry import RAW
from ..fused import is_fused
from ..staging import TRITON_VARIABLE, is_staged

NOT_INSTALLED = "Triton is not installed"


def has_codec(compressor: Compressor) -> bool:
    return is_fused(compressor) and compressor.kind != RAW


def why_not(device: torch.device) -> str:
    """Why the kernels are not even tried on this device. Empty if they are."""
    if not is_staged(device):
        return f"{TRITON_VARIABLE} is set" if device.type == "cuda" else "the kernels are for CUDA"
    return "" if importlib.util.find_spec("triton") else NOT_INSTALLED
