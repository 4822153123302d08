"""Small problems that many tests share."""

import numpy as np
import torch
from torch import nn

import actc_torch as actc
from tests.harness import flat, spread

# Directed, with unequal Perron weights, and one agent without a self-loop.
DIRECTED = np.array(
    [
        [0.5, 0.7, 0.2, 0.0, 0.0],
        [0.0, 0.3, 0.4, 0.0, 0.0],
        [0.1, 0.0, 0.4, 1.0, 0.0],
        [0.0, 0.0, 0.0, 0.0, 0.4],
        [0.4, 0.0, 0.0, 0.0, 0.6],
    ]
)

#: The options that select each recursion.
FORMS = {"ACTC": {}} | {
    form: {"error_feedback": True, "feedback_form": form} for form in ("choco", "fresh", "residual")
}


def small_model(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 1))


def loss_at(model, rank, step):
    """Regression on a batch that depends on (rank, step) alone."""
    x = torch.randn(16, 6, generator=torch.Generator().manual_seed(1_000_000 * rank + step))
    return (model(x).squeeze(1) - x[:, 0] + x[:, 1]).square().mean()


def train(model, optimizer, rank, steps):
    for step in steps:
        optimizer.zero_grad()
        loss_at(model, rank, step).backward()
        optimizer.step()


def wrapped(model, lr=0.05, momentum=0.0, **options):
    inner = torch.optim.SGD(model.parameters(), lr=lr, momentum=momentum)
    return actc.ACTCOptimizer(inner, **{"timeout": 30, **options})


def untuned(inner, model=None, **options):
    """`wrap` with a tuner that may change no option: its choices depend on the machine's speed."""
    return actc.wrap(inner, model, **{"tuned": (), **options})


def idle(optimizer, steps=60):
    """Rounds with no local progress, in which the agents converge."""
    optimizer.zero_grad()
    for _ in range(steps):
        optimizer.step()


def idle_until_agreed(optimizer, tolerance, steps):
    """As `idle`, but it ends early once the agents' spread is well within `tolerance`."""
    tensors = [tensor for group in optimizer.param_groups for tensor in group["params"]]
    for done in range(0, steps, 10):
        idle(optimizer, min(10, steps - done))
        everyones = optimizer.gather(flat(tensors).tolist()).values()
        if spread(torch.tensor(list(everyones), dtype=torch.float64)) < tolerance / 2:
            return


class Lion(torch.optim.Optimizer):
    """From its paper (Chen et al., 2023): an optimizer that torch does not have."""

    def __init__(self, parameters, lr=1e-3, weight_decay=0.0):
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            for p in (p for p in group["params"] if p.grad is not None):
                memory = self.state[p].setdefault("memory", torch.zeros_like(p))
                p -= group["lr"] * (memory.lerp(p.grad, 0.1).sign() + group["weight_decay"] * p)
                memory.lerp_(p.grad, 0.05)


def train_on_all_data(model, optimizer, agents, steps, before_step=lambda rank, step: None):
    """What all-reduced gradients give, in one process."""
    for step in steps:
        optimizer.zero_grad()
        for rank in range(agents):
            before_step(rank, step)
            (loss_at(model, rank, step) / agents).backward()
        optimizer.step()
