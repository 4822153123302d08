"""The compressors and the vectors that their tests share."""

import torch

QUANTIZERS = [*(f"qsgd:{bits}" for bits in range(2, 9)), "eden:0.5", "eden:1", "eden:2", "eden:4"]
SPECS = [*QUANTIZERS, "qsgd-l2:2", "qsgd-l2:5", "qsgd-l2:11", "randk:0.1", "randk:0.37", "none"]


def gaussian(n, seed=0):
    return torch.randn(n, generator=torch.Generator().manual_seed(seed))


def shaped_input(kind, n=512):
    x = gaussian(n)
    if kind == "sparse":
        x = torch.zeros(n)
        x[[4, 10, 301]] = torch.tensor([1.0, -0.6, 2.0])
    elif kind == "spiky":
        x[::97] *= 300
    elif kind == "heavy-tailed":
        x = x / gaussian(n, 1)
    elif kind == "constant":
        x = torch.full((n,), 0.3)
    return x
