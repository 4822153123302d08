"""`averaged(precision=...)`, against the mean of all agents' values, taken here in float64."""

import functools

import pytest
import torch

import actc_torch as actc
from experiments.processes import bytes_written
from tests.harness import attempt, launch

PRECISION, SIZE = 0.005, 200_000


@functools.cache
def draws(seed, size=SIZE):
    return torch.randn(size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def spiked(rank):
    values = draws(0) + 0.01 * draws(rank + 1)
    values[rank * 1000 + 777 :: 20_011] += 3
    return values


def with_infinity(rank):
    values = draws(0).clone()
    values[5] = float("inf") if rank else 1.0
    return values


CASES = {
    "equal": lambda rank: [draws(0).float()],
    "close": lambda rank: [(draws(0) + 0.01 * draws(rank + 1)).float()],
    "float64": lambda rank: [draws(0) + 0.01 * draws(rank + 1)],
    "unrelated": lambda rank: [draws(rank + 1).float()],
    "spiked": lambda rank: [spiked(rank).float()],
    "far from 0": lambda rank: [(1e30 * (5 + 0.01 * draws(rank))).float()],
    "scales": lambda rank: [
        (scale * (draws(0, size) + 0.02 * draws(rank + 1, size))).float()
        for scale, size in [(1, 3), (1e-30, 5000), (0, 4000), (1e4, 1919), (1e-3, 70_001)]
    ],
    "infinite": lambda rank: [with_infinity(rank).float()],
}


def average_each(rank):
    communicator = actc.ACTCCommunicator([torch.zeros(1)])
    results = {}
    for name, make in CASES.items():
        tensors, costs = make(rank), []
        for precision in (None, PRECISION):
            written, counted = bytes_written(), communicator.stats()["bytes_total"]
            with communicator.averaged(tensors, precision=precision):
                means = [tensor.clone() for tensor in tensors]
            costs.append((bytes_written() - written, communicator.stats()["bytes_total"] - counted))
        assert all(map(torch.equal, tensors, make(rank)))
        results[name] = means, *costs

    def at(precision):
        with communicator.averaged(precision=precision):
            pass

    results["bad"] = [attempt(at, value) for value in (0, 1, True, "fine", float("nan"))]
    results["unequal"] = attempt(at, 0.01 / (1 + rank))
    return results


@pytest.fixture(scope="module", params=[2, 5])
def agents(request):
    return launch(average_each, request.param)


@pytest.mark.parametrize("name", CASES)
def test_all_get_the_same_mean_at_the_stated_precision(agents, name):
    everyones = zip(*map(CASES[name], range(len(agents))), strict=True)
    for index, values in enumerate(torch.stack(each).double() for each in everyones):
        found = agents[0][name][0][index]
        assert all(torch.equal(found, each[name][0][index]) for each in agents)
        if name == "infinite":
            torch.testing.assert_close(found, values.mean(0).float())
            continue
        error, size = (found - values.mean(0)).abs(), values.square().mean().sqrt()
        assert error.square().mean().sqrt() <= 1.1 * PRECISION * size
        assert error.max() <= (3 * len(agents)) ** 0.5 * PRECISION * size


def test_it_costs_what_the_agents_differ_by_and_never_much_more_than_the_exact_one(agents):
    shares = {name: agents[0][name][2][0] / agents[0][name][1][0] for name in CASES}
    assert shares["equal"] < shares["close"] < 0.2 and shares["float64"] < 0.1
    assert shares["spiked"] < 0.3 and max(shares.values()) < 1.05


def test_bytes_total_is_what_the_kernel_counts(agents):
    for written, counted in agents[0]["close"][1:]:
        assert 0.9 * written < counted <= written


def test_a_precision_that_makes_no_sense_or_differs_is_refused(agents):
    for each in agents:
        assert all(bad.failed(ValueError, "precision must be") for bad in each["bad"])
        assert each["unequal"].failed(actc.MismatchError, "precision 0.01 on ranks [0]")
