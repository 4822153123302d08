"""Which devices the Triton kernels are for."""

import importlib.util
import os

import torch

#: "0" turns the kernels off. "cpu" gives them the CPU's tensors, under TRITON_INTERPRET=1.
VARIABLE = "ACTC_TRITON"


def is_staged(device: torch.device) -> bool:
    """Whether its bytes go through `Staging`."""
    setting = os.environ.get(VARIABLE) or "1"
    if setting not in ("0", "1", "cpu"):
        raise ValueError(
            f"{VARIABLE} is {setting!r}. Set it to 0 to do without Triton, or unset it."
        )
    return setting != "0" and device.type == ("cpu" if setting == "cpu" else "cuda")


def obstacle(device: torch.device) -> str:
    """Why the kernels are not even tried on it, if they are not."""
    if not is_staged(device):
        return f"{VARIABLE} is set" if device.type == "cuda" else "the kernels are for CUDA"
    return "" if importlib.util.find_spec("triton") else "Triton is not installed"
