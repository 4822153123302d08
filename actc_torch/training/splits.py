"""Dividing a dataset's examples into training and test sets, agents' shards, and batches."""

import functools

import numpy as np
import torch
from torch import Tensor

_MIN_SHARE = 0.05  # of an equal share: a shard much smaller is only memorised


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
