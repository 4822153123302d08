"""Under the shared model: optimizers that normalise their step, and keep no second moment."""

import pytest
import torch
from torch import nn

from actc_torch.inner.traits import find_traits
from actc_torch.shared_model.short_steps import classify
from experiments.simulator import Simulation


class Lion(torch.optim.Optimizer):
    """With `betas` in its groups, as the libraries have it. It notes those of each step."""

    def __init__(self, parameters, lr=0.01, betas=(0.9, 0.99)):
        super().__init__(parameters, {"lr": lr, "betas": betas})

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            self.used = first, second = group["betas"]
            for p in (p for p in group["params"] if p.grad is not None):
                memory = self.state[p].setdefault("memory", torch.zeros_like(p))
                p -= group["lr"] * p.grad.lerp(memory, first).sign()
                memory.lerp_(p.grad, 1 - second)


def simulate(make, optimizer=Lion, cycle=4, **settings):
    models = [make() for _ in range(2)]
    optimizers = [optimizer(each.parameters(), **settings) for each in models]
    return Simulation(models, optimizers, cycle=cycle, compressor="none"), optimizers


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (Lion, {"0.weight", "1.bias", "2.weight", "2.bias"}),
        (torch.optim.Rprop, {"0.weight", "1.bias", "2.weight", "2.bias"}),
        *((kind, set()) for kind in (torch.optim.SGD, torch.optim.Adam, torch.optim.Adamax)),
    ],
)
def test_all_but_hidden_matrices_get_sizes_if_the_optimizer_has_none(kind, expected):
    model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8), nn.Linear(8, 3))
    names, tensors = zip(*model.named_parameters(), strict=True)
    kinds = classify(tensors, find_traits(kind(tensors)), model, track_gradients=True)
    assert {name for name, each in zip(names, kinds, strict=True) if each.needs_sizes} == expected


@pytest.mark.parametrize("shape", [(8,), (8, 8), (1, 8, 2, 3)])
def test_a_faint_gradient_does_not_cancel_a_strong_one(shape):
    """Each agent has half of the classes. With two matrices of a shape, they share a fragment."""
    job, _ = simulate(lambda: nn.ParameterList([torch.zeros(shape) for _ in range(2)]))
    is_even = torch.arange(8)[:, None].expand(8, job.models[0][0].numel() // 8) % 2 == 0
    for _ in range(100):
        for model, mask in zip(job.models, (is_even, ~is_even), strict=True):
            for tensor in model:
                tensor.grad = torch.where(mask, 5.0, -1.0).view(shape)
        job.step()
    assert job.shared_model()[1].max() < -0.1  # the agents' own steps would cancel


def test_the_sizes_are_a_mean_square_and_go_with_the_optimizers_state():
    job, _ = simulate(lambda: nn.ParameterList([torch.zeros(2, 3), torch.zeros(3)]))
    for size in (torch.inf, 2.0):
        (steps := job.inners[0].correction).forget_state()
        job.models[0][0].grad = size * torch.tensor([[1.0, -1, 1], [0, 0, 3]])
        for _ in range(3):
            steps.before_step(None)
    moment = steps.moment(0)
    corrected = moment.values / (1 - moment.decay**moment.steps)
    torch.testing.assert_close(corrected, torch.tensor([[4.0] * 3, [12.0] * 3]))
    assert steps.moment(1) is None


@pytest.mark.parametrize(
    ("cycle", "given", "used"),
    [
        (4, (0.9, 0.99), (0.9, 0.9)),
        (4, (0.5, 0.8), (0.5, 0.8)),
        (400, (0.95, 0.99), (0.95, 0.9764)),
    ],
)
def test_lions_memory_follows_the_cycle(cycle, given, used):
    job, optimizers = simulate(lambda: nn.Linear(1, 1), Lion, cycle, betas=given)
    for model in job.models:
        model(torch.ones(1)).backward()
    job.step()
    assert optimizers[0].used == used and optimizers[0].param_groups[0]["betas"] == given


def test_what_adamax_divides_by_keeps_its_memory():
    job, optimizers = simulate(lambda: nn.Linear(1, 1, False), torch.optim.Adamax, betas=[0.99] * 2)
    for size in (1.0, 0.0):
        for model in job.models:
            model.weight.grad = torch.full((1, 1), size)
        job.step()
    (state,) = optimizers[0].state.values()
    found = float(state["exp_avg"]), float(state["exp_inf"])
    assert found == pytest.approx((0.1 * 0.9, 0.99), abs=1e-6)
