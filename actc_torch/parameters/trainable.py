"""Listing an optimizer's parameters, and telling which of them it trains."""

from torch import Tensor
from torch.optim import Optimizer


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"]]


def is_training(tensor: Tensor) -> bool:
    """An optimizer steps whatever has a gradient, even if it was frozen after `backward()`."""
    return tensor.requires_grad or tensor.grad is not None
