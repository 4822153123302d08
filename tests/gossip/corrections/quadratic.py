"""A quadratic loss whose minimum and curvature differ between the agents."""

import torch

TARGETS = torch.randn(8, 512, generator=torch.Generator().manual_seed(0))
CURVATURES = torch.tensor([[0.5], [1.0], [1.5], [2.0]] * 2)


def optimum(members):
    members = list(members)
    return (CURVATURES * TARGETS)[members].sum(0) / CURVATURES[members].sum()


def descend(w, optimizer, rank):
    w.grad = (CURVATURES[rank] * (w.detach() - TARGETS[rank])).to(w.dtype)
    optimizer.step()
