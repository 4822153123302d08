"""Dividing examples into training and test sets, agents' shards, and shuffled batches."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..compression.randomness import message_seed

_MIN_SHARE = 0.05  # of an equal share: a shard much smaller is only memorised
_HELD_OUT_EVERY = 20  # examples
_GOLDEN = (math.sqrt(5) - 1) / 2


# ---- images, whose labels are in memory


def hold_out(labels: Tensor) -> tuple[Tensor, Tensor]:
    """Training and test indices: a random fifth of each class is for testing."""
    order = np.random.RandomState(0).permutation(len(labels))
    order = order[np.argsort(labels.numpy()[order], kind="stable")]
    held = np.arange(len(order)) % 5 == 4
    return torch.from_numpy(order[~held]), torch.from_numpy(order[held])


def shards(labels: Tensor, agents: int, dirichlet: float | None, seed: int) -> list[Tensor]:
    """Each agent's indices: equal random parts, or each class divided by a Dirichlet draw."""
    if len(labels) < agents:
        raise ValueError(f"{len(labels)} examples are too few for {agents} agents.")
    generator = np.random.RandomState(seed % 2**32)  # the same on every NumPy version
    if dirichlet is None:
        return list(torch.from_numpy(generator.permutation(len(labels))).tensor_split(agents))
    owners = np.zeros(len(labels), np.int64)
    for _ in range(1000):
        for label in labels.unique():
            members = np.flatnonzero((labels == label).numpy())
            shares = generator.dirichlet(np.full(agents, dirichlet))
            if not np.isfinite(shares).all():  # a tiny parameter underflows to 0 / 0
                shares = np.eye(agents)[generator.randint(agents)]
            owners[members] = generator.choice(agents, len(members), p=shares)
        if np.bincount(owners, minlength=agents).min() >= _MIN_SHARE * len(labels) / agents:
            return [torch.from_numpy(np.flatnonzero(owners == k)) for k in range(agents)]
    raise ValueError(
        f"A Dirichlet split of {dirichlet} leaves some of the {agents} agents almost no data. "
        "Raise it, or use fewer agents."
    )


def batch_at(step: int, shard: Tensor, batch_size: int, seed: int, agent: int) -> Tensor:
    """The indices of the batch for `step`, from a shard that is reshuffled for each epoch.

    The position in the shard follows from the step alone, so resuming needs no sampler state.
    """
    start, stop, parts = step * batch_size, (step + 1) * batch_size, []
    while start < stop:
        epoch, offset = divmod(start, len(shard))
        parts.append(_order(len(shard), seed, agent, epoch)[offset : offset + stop - start])
        start += len(parts[-1])
    return shard[torch.cat(parts)]


@functools.lru_cache(4)
def _order(length: int, seed: int, agent: int, epoch: int) -> Tensor:
    return torch.from_numpy(np.random.RandomState([seed % 2**32, agent, epoch]).permutation(length))


# ---- texts, of any size


class Order:
    """A shuffle of `count` examples that takes no memory. Every twentieth one is held out.

    If the last `set_aside` examples are a validation set, only those are held out.
    """

    def __init__(self, count: int, set_aside: int = 0) -> None:
        self._is_interleaved = not set_aside
        self.held_out = set_aside or math.ceil(count / _HELD_OUT_EVERY)
        self.trainable = count - self.held_out
        # Steps of this length visit every example once, and any few of them lie far apart.
        strides = itertools.count(round(_GOLDEN * self.trainable))
        self._stride = next(s for s in strides if math.gcd(s, self.trainable) == 1)

    def training(self, first: int, count: int, seed: int) -> list[int]:
        """`count` indices, from position `first` of an endless order.

        Each epoch of that order holds every training example once.
        """
        indices = []
        for position in range(first, first + count):
            epoch, place = divmod(position, self.trainable)
            index = (place * self._stride + message_seed(seed, 0, epoch)) % self.trainable
            indices.append(index + self._is_interleaved * (index // (_HELD_OUT_EVERY - 1) + 1))
        return indices

    def validation(self, limit: int) -> list[int]:
        """The indices of at most `limit` held-out examples, spread evenly."""
        count = min(limit, self.held_out)
        places = (k * self.held_out // count for k in range(count))
        return [k * _HELD_OUT_EVERY if self._is_interleaved else self.trainable + k for k in places]
