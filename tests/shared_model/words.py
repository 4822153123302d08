"""A model with every kind of tensor, which learns to name the larger of two words."""

import torch
import torch.nn.functional as F
from torch import nn

WORDS, WIDTH = 32, 48


class Net(nn.Module):
    """An embedding, a convolution in channels_last, matrices, vectors and a scalar."""

    def __init__(self, dtype=torch.float32):
        super().__init__()
        torch.manual_seed(0)
        self.words = nn.Embedding(WORDS, WIDTH)
        self.mix = nn.Conv2d(WIDTH, WIDTH, (1, 2)).to(memory_format=torch.channels_last)
        self.body = nn.Sequential(nn.Linear(WIDTH, 256), nn.ReLU(), nn.Linear(256, WORDS))
        self.scale = nn.Parameter(torch.tensor(1.0))
        self.to(dtype)

    def forward(self, pairs):
        mixed = self.mix(self.words(pairs).transpose(1, 2)[:, :, None]).flatten(1)
        return self.scale * self.body(mixed).float()


def loss_at(model, seed, size=32):
    pairs = torch.randint(WORDS, (size, 2), generator=torch.Generator().manual_seed(seed))
    return F.cross_entropy(model(pairs), pairs.amax(1))


@torch.no_grad()
def score(model):
    return float(loss_at(model, 0, 512))


def train(model, optimizers, rank, steps):
    for step in steps:
        model.zero_grad()
        loss_at(model, 1 + 10_000 * rank + step).backward()
        for optimizer in optimizers if isinstance(optimizers, list) else [optimizers]:
            optimizer.step()
