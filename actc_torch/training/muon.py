"""Muon for the hidden matrices and AdamW for the rest, as one optimizer.

Muon is from Jordan et al. (2024), who also found the iteration's coefficients. Its step is scaled
to AdamW's usual size, as in Liu et al. (2025), so both take one rate and one weight decay.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_COEFFICIENTS, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
_MOMENTUM, _SIZE_OF_ADAMS_STEP, _EPSILON = 0.95, 0.2, 1e-8


class MuonWithAdamW(torch.optim.Optimizer):
    """torch's Muon takes only matrices, and a job at the own pace has only one optimizer."""

    def __init__(
        self,
        model: nn.Module,
        groups: list[dict[str, Any]],
        lr: float,
        betas: tuple[float, float],
        weight_decay: float,
    ) -> None:
        tables = [m.weight for m in model.modules() if isinstance(m, nn.Embedding)]
        head = [m.weight for m in model.modules() if isinstance(m, nn.Linear)][-1:]
        # Where the table is the output layer too, the last layer is a hidden one.
        head = [each for each in head if not tables or len(each) in map(len, tables)]
        spared = set(map(id, tables + head))
        parts = [
            group | {"params": tensors, "is_muon": is_muon}
            for group in groups
            for is_muon in (True, False)
            if (tensors := [p for p in group["params"] if is_muon == _is_hidden(p, spared)])
        ]
        super().__init__(parts, {"lr": lr, "betas": betas, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for tensor in (each for each in group["params"] if each.grad is not None):
                state, gradient = self.state[tensor], tensor.grad
                move = _muon(state, gradient) if group["is_muon"] else _adam(state, gradient, group)
                tensor.mul_(1 - group["lr"] * group["weight_decay"]).sub_(move, alpha=group["lr"])
        return loss


def _is_hidden(tensor: Tensor, spared: set[int]) -> bool:
    return tensor.dim() > 1 and id(tensor) not in spared


def _muon(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        state["momentum_buffer"] = torch.zeros_like(gradient)
    ahead = gradient.lerp(state["momentum_buffer"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
    x = ahead.flatten(1) if ahead.dim() > 3 else ahead  # three dimensions are a stack of experts
    x = x.bfloat16() if x.is_cuda else x
    x = x.mT if (is_tall := x.shape[-2] > x.shape[-1]) else x
    x, (a, b, c) = x / x.norm(dim=(-2, -1), keepdim=True).clamp(min=1e-7), _COEFFICIENTS
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = a * x + (b * gram + c * gram @ gram) @ x
    x = x * (_SIZE_OF_ADAMS_STEP * math.sqrt(x.shape[-1]))
    return (x.mT if is_tall else x).reshape(gradient.shape)


def _adam(state: dict[str, Any], gradient: Tensor, group: dict[str, Any]) -> Tensor:
    if not state:
        zeros = {name: torch.zeros_like(gradient) for name in ("exp_avg", "exp_avg_sq")}
        state.update(zeros, step=torch.zeros((), device="cpu"))
    (first, second), steps = group["betas"], float(state["step"].add_(1))
    mean = state["exp_avg"].lerp_(gradient, 1 - first) / (1 - first**steps)
    square = state["exp_avg_sq"].lerp_(gradient.square(), 1 - second) / (1 - second**steps)
    return mean.div_(square.sqrt_().add_(_EPSILON))
