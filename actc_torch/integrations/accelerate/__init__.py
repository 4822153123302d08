"""ACTC under Hugging Face Accelerate. Start with `accelerator.py`."""

from ..private_names import load_framework

load_framework("accelerate", "accelerate")

from .accelerator import ACTCAccelerator as ACTCAccelerator  # noqa: E402
