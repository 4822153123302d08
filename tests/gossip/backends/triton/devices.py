"""Where the Triton kernels are tested: always in the interpreter, and on a GPU if there is one."""

import importlib.util
import os

import pytest
import torch

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
DEVICES = [
    pytest.param("cpu", id="interpreter"),
    pytest.param("cuda:0", id="cuda", marks=[pytest.mark.gpu, needs_cuda]),
]


def use_triton_on(name):
    """In a fresh agent: Triton reads this when it is imported."""
    if name == "cpu":
        os.environ.update(TRITON_INTERPRET="1", ACTC_TRITON="cpu")
    return torch.device(name)
