"""Dividing the examples among agents, and into batches."""

import pytest
import torch

from actc_torch.training.splits import batch_at, shards


@pytest.mark.parametrize(("alpha", "skewed"), [(None, False), (100.0, False), (0.1, True)])
def test_shards_partition_the_data(alpha, skewed):
    labels = torch.arange(4000) % 10
    parts = shards(labels, 4, alpha, seed=1)
    assert torch.equal(torch.cat(parts).sort().values, torch.arange(4000))
    assert all((labels[p].bincount(minlength=10).min() < 10) == skewed for p in parts)


def test_batches_pass_over_the_whole_shard():
    shard = torch.arange(100, 110)
    drawn = torch.cat([batch_at(step, shard, 4, 0, 0) for step in range(5)]).view(2, 10)
    assert torch.equal(drawn.sort().values, shard.expand(2, 10)) and (drawn[0] != drawn[1]).any()
