"""Models with a Transformer's shapes, and an optimizer that leaves the host's processor free."""

import time

import torch
from torch import nn

from actc_torch.training import gpt

#: For each size, the GPT and its vocabulary.
SIZES = {
    "2M": (gpt.GPTSize(256, 2, 4, 64), 1000),
    "12M": (gpt.GPTSize(384, 5, 6, 256), 8000),
    "31M": (gpt.GPTSize(512, 8, 8, 512), 11_000),
    "124M": (gpt.GPTSize(768, 12, 12, 1024), 50_257),
    "1B": (gpt.GPTSize(2048, 18, 16, 1024), 50_257),
}
_STRIDE = 16


def make_model(size, seed=0):
    torch.manual_seed(seed)
    model = gpt.GPT(SIZES[size][0])
    model.embedding = nn.Embedding(SIZES[size][1], model.size.width)
    if size == "124M":  # GPT-2 has biases, and so twice the tensors
        for layer in model.modules():
            if isinstance(layer, nn.Linear):
                layer.bias = nn.Parameter(torch.randn(len(layer.weight)))
    return model


def count_entries(model):
    return sum(map(torch.numel, model.parameters()))


def shapes_alone(size):
    """A model in bfloat16 and its optimizer. Layers of one shape share a gradient and moments."""
    with torch.device("meta"):
        model = make_model(size).bfloat16()
    inner, shared = EmulatedAdamW(model.to_empty(device="cpu").parameters(), 1e-3), {}
    for tensor in model.parameters():
        if tensor.shape not in shared:
            shared[tensor.shape] = torch.randn_like(tensor), torch.rand_like(tensor)
        tensor.grad, second = shared[tensor.shape]
        torch.mul(tensor.grad, 0.02, out=tensor.detach())
        inner.state[tensor] = {"step": torch.ones(()), "exp_avg": tensor.grad, "exp_avg_sq": second}
    return model, inner


class EmulatedAdamW(torch.optim.AdamW):
    """After its first step it moves one row in `_STRIDE`, so that the host has little to do."""

    @torch.no_grad()
    def step(self, closure=None):
        tensors = [(p, group["lr"]) for group in self.param_groups for p in group["params"]]
        # `wrap` finds out what kind of optimizer this is on a copy that has tiny tensors.
        if len(self.state) < len(tensors) or max(len(p) for p, _ in tensors) < _STRIDE:
            return super().step(closure)
        for tensor, rate in tensors:
            state = self.state[tensor]
            rows = slice(int(state["step"].add_(1)) % _STRIDE, None, _STRIDE)
            tensor[rows].add_(state["exp_avg"][rows], alpha=-rate)
        return None


class Sleeper:
    """Stands in for a GPU's computing: each step sleeps until it has taken so many seconds."""

    def __init__(self, model, seconds):
        self.inner, self._began = EmulatedAdamW(model.parameters(), 1e-4, fused=True), 0.0
        self.inner.param_groups[0]["lr"] = 0.0  # the first step is a whole one, and fills the state
        self.inner.step()
        self.inner.param_groups[0]["lr"] = 1e-4
        # What is left of the sleep follows the inner step, and so precedes all that `wrap` adds.
        self.inner.register_step_post_hook(
            lambda *_: time.sleep(max(self._began + seconds - time.perf_counter(), 0))
        )

    def step(self, optimizer):
        """The seconds that it took."""
        self._began = time.perf_counter()
        optimizer.step()
        return time.perf_counter() - self._began
