"""Batches for unequal machines."""

import random

import pytest
import torch
from torch.utils.data import DataLoader

import actc_torch as actc
from actc_torch.optim.tuning.balance import apportion
from tests.harness import attempt, launch
from tests.optim.tuning.scripted import World

N, BATCH, EXAMPLES, EPOCHS = 3, 16, 2003, 3


def train(rank, slowness=3, balanced=True, ahead=0, **options):
    """Each epoch's batches. `ahead` of them are drawn before their step, as a loader's are."""
    world = World(0.0, 1e-3 * (slowness if rank == 1 else 1)).install()
    w = torch.zeros(4, requires_grad=True)
    world.optimizer = optimizer = actc.wrap(torch.optim.SGD([w], 0.01), timeout=60)
    sampler = (
        actc.BalancedBatchSampler(range(EXAMPLES), BATCH, optimizer, **options)
        if balanced
        else None
    )
    epochs = []
    for epoch in range(EPOCHS):
        if sampler:
            sampler.set_epoch(epoch)
        source = iter(
            DataLoader(range(EXAMPLES), batch_sampler=sampler)
            if sampler
            else [torch.arange(BATCH)] * 40
        )
        queue, used = [next(source) for _ in range(ahead)], []
        while queue := queue + [batch for _, batch in zip([0], source, strict=False)]:
            used.append(queue.pop(0).tolist())
            world.examples, w.grad = len(used[-1]), torch.ones(4)
            optimizer.step()
        epochs.append(used)
    return epochs, len(sampler or ())


def untuned(rank):
    optimizer = actc.ACTCOptimizer(torch.optim.SGD([torch.zeros(4, requires_grad=True)]))
    actc.BalancedBatchSampler(range(10), 2, optimizer)


def one_pass(data):
    optimizer = actc.wrap(torch.optim.SGD([torch.zeros(4, requires_grad=True)]))
    sampler = actc.BalancedBatchSampler(data, 2, optimizer)
    actc.BalancedBatchSampler(range(5), 2, optimizer)  # a later one changes nothing for it
    return len(sampler), {index for batch in sampler for index in batch}


class Augmented(list):
    def __getitem__(self, index):
        return super().__getitem__(index) + torch.randn(2)


def run_all(rank):
    torch.manual_seed(rank)
    return {
        "other data": attempt(one_pass, range(rank, rank + 12)),
        "other sizes": attempt(one_pass, range(12 + 4 * rank)),
        "augmented": attempt(one_pass, Augmented(range(12))),
        "shared": attempt(train, rank),
        "prefetched": attempt(train, rank, ahead=4 + 7 * rank),
        "equal": attempt(train, rank, slowness=1.1),
        "own": attempt(train, rank, own_data=True, drop_last=True),
        "without": attempt(train, rank, balanced=False),
        "untuned": attempt(untuned, rank),
    }


@pytest.fixture(scope="module")
def results():
    return launch(run_all, N)


@pytest.mark.parametrize("case", ["shared", "prefetched", "equal"])
def test_a_pass_gives_every_example_to_one_agent(results, case):
    runs, lengths = zip(*(each[case].quiet_value for each in results), strict=True)
    for passes in zip(*runs, strict=True):
        assert {len(batches) for batches in passes} == set(lengths) == {42}
        seen = [index for batches in passes for batch in batches for index in batch]
        assert sorted(seen) == list(range(EXAMPLES))
    assert runs[0][0][0] != runs[0][1][0]
    sizes = [len(run[-1][20]) for run in runs]
    assert sizes in ([[16, 16, 16]] if case == "equal" else [[21, 7, 20], [21, 6, 21]])


def test_a_slow_agent_still_gets_through_its_own_data(results):
    epochs, length = results[1]["own"].quiet_value
    seen = [index for batches in epochs for batch in batches for index in batch]
    assert length == EXAMPLES // BATCH and len(epochs[-1][-1]) < BATCH / 2
    assert sorted(seen[:EXAMPLES]) == list(range(EXAMPLES))


def test_agents_whose_data_differs_go_through_all_of_it_in_equally_many_steps(results):
    for rank, each in enumerate(results):
        assert each["other data"].value == (6, set(range(12)))
        assert each["other sizes"].value == (10, set(range(12 + 4 * rank)))
    shares = [each["augmented"].value[1] for each in results]
    assert sorted(index for share in shares for index in share) == list(range(12))


def test_without_the_sampler_one_warning_names_the_straggler(results):
    (warning,), *others = (each["without"].warnings for each in results)
    assert "Agent 1 sets the pace" in warning and "BalancedBatchSampler" in warning
    assert others == [[], []]


def test_misuse_is_named(results):
    assert results[0]["untuned"].failed(ValueError, "overhead=0.25")
    inner = torch.optim.SGD([torch.zeros(4, requires_grad=True)])
    with pytest.raises(TypeError, match="wrap returned"):
        actc.BalancedBatchSampler(range(4), 2, inner)
    for data, size, word in (([], 2, "length"), (iter([1]), 2, "length"), ([1], 0, "batch_size")):
        with pytest.raises(ValueError, match=word):
            actc.BalancedBatchSampler(data, size, actc.ACTCOptimizer(inner))


def test_shares_add_up_and_follow_the_speeds():
    draw = random.Random(0)
    for _ in range(200):
        speeds = {agent: 10 ** draw.uniform(-2, 2) for agent in range(draw.randint(2, 9))}
        usual = draw.choice([1, 2, 5, 64])
        sizes = [
            size
            for _, size in sorted(
                zip(speeds.values(), apportion(speeds, usual).values(), strict=True)
            )
        ]
        assert sum(sizes) == usual * len(speeds) and sizes == sorted(sizes)
        assert min(usual, 2) <= sizes[0] and sizes[-1] <= 2 * usual
