"""Telling whether two hosts hold the same data, without leaving a trace in it."""

import json
import random

import numpy as np
import pytest
import torch
from torch.utils.data import Dataset, IterableDataset, Subset, SubsetRandomSampler

from actc_torch._utils.data_signature import are_same, of_indexed, of_stream


def sent(signature):
    return json.loads(json.dumps(signature))


class Images(Dataset):
    def __init__(self, seed, noise=lambda: 0.0, size=300):
        self.pixels = torch.randn(size, 8, generator=torch.Generator().manual_seed(seed))
        self.noise, self.file = noise, None

    def __len__(self):
        return len(self.pixels)

    def __getitem__(self, index):
        self.file = self.file or "opened"
        return self.pixels[index] + self.noise(), index % 10


def noises(host):
    generators = random.Random(host), np.random.default_rng(host), torch.Generator()
    generators[2].manual_seed(host)
    return {
        "global": lambda: random.random() + np.random.rand() + torch.rand(()),
        "its own": lambda: (
            generators[0].random()
            + generators[1].random()
            + torch.rand((), generator=generators[2])
        ),
        "rounding": lambda: host * 1e-7,
        "unseeded": lambda: np.random.default_rng().random(),
        "unseeded and rare": lambda: float(np.random.default_rng().random() < 0.1),
    }


@pytest.mark.parametrize("noise", noises(0))
def test_augmented_copies_of_one_data_set_are_the_same(noise):
    one, other = (sent(of_indexed(Images(0, noises(host)[noise]))) for host in (0, 1))
    assert are_same(one, other) and one["fields"]


@pytest.mark.parametrize("noise", ["global", "its own", "rounding"])
def test_other_data_of_the_same_size_and_labels_is_not(noise):
    assert not are_same(*(of_indexed(Images(host, noises(host)[noise])) for host in (0, 1)))


def test_a_difference_in_a_small_part_or_in_the_samplers_choice_shows():
    texts = [{"messages": [{"content": f"text {k}"}], "ids": [k, 1]} for k in range(1000)]
    edited = [*texts[:500], *texts[:20], *texts[520:]]
    assert are_same(of_indexed(texts), of_indexed(list(texts)))
    assert not are_same(of_indexed(texts), of_indexed(edited))
    halves = (of_indexed(texts, SubsetRandomSampler(range(k, 1000, 2))) for k in (0, 1))
    assert not are_same(*halves)


def test_it_leaves_the_generators_and_the_data_set_as_they_were():
    def draws(probes):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        datasets = [Images(0, noises(1)[name]) for name in ("global", "its own")]
        for each in datasets if probes else ():
            of_indexed(Subset(each, range(100)))
        assert all(each.file is None for each in datasets)
        return [each[0][0].tolist() for each in datasets]

    assert draws(True) == draws(False)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows, self.passes = rows, 0

    def __iter__(self):
        self.passes += 1
        for row in self.rows() if callable(self.rows) else self.rows:
            yield {"id": row, "mask": 1, "noise": np.random.default_rng().random()}


def test_streams_are_compared_by_their_first_examples():
    streams = [Stream(range(start, 600)) for start in (0, 0, 1)]
    (first, taken), (same, _), (other, _) = (of_stream(each, False) for each in streams)
    assert are_same(sent(first), same) and not are_same(first, other)
    assert taken is None and streams[0].passes == 0


@pytest.mark.parametrize("is_hidden", [False, True])
def test_a_stream_that_cannot_start_again_gets_back_what_was_read(is_hidden):
    rows = iter(range(600))
    _, taken = of_stream(stream := Stream((lambda: rows) if is_hidden else rows), False)
    assert [each["id"] for each in [*taken.examples, *(taken.rest or stream)]] == list(range(600))
