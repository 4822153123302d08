"""`batches` and `every`, alone and on unequal agents at either pace."""

import itertools
import time
from collections import Counter

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import ChainedScheduler, LambdaLR, LinearLR, ReduceLROnPlateau
from torch.utils.data import DataLoader, DistributedSampler

import actc_torch as actc
from tests.harness import attempt, flat, launch, wait_until
from tests.problems import loss_at, small_model

N, SECONDS = 3, (0.002, 0.006, 0.016)
OWN = {"pace": "own", "cycle": 6, "delay": 2}


def build(model=None, **options):
    model = model or small_model()
    return model, actc.wrap(torch.optim.AdamW(model.parameters(), 0.01), model, **options)


def step(model, optimizer, seconds=0.0):
    optimizer.zero_grad()
    loss_at(model, optimizer.rank, optimizer._tracker.steps_taken).backward()
    time.sleep(seconds)
    optimizer.step()


class Epochs(list):
    def __init__(self):
        super().__init__(range(4))
        self.epochs = []

    def set_epoch(self, epoch):
        self.epochs.append(epoch)


def test_batches_repeats_the_loader_and_keeps_schedulers_on_the_clock():
    (model, optimizer), loader, seen = build(pace="own"), Epochs(), []
    schedulers = [LambdaLR(optimizer, lambda k: 1 / (1 + k))]
    for batch in optimizer.batches(loader, steps=10, scheduler=schedulers):
        seen.append((batch, optimizer.param_groups[0]["lr"]))
        step(model, optimizer)
    assert seen == [(k % 4, pytest.approx(0.01 / (1 + k))) for k in range(10)]
    assert loader.epochs == [0, 1, 2] and schedulers[0].last_epoch == optimizer.steps == 10


def test_every_is_true_in_one_iteration_for_each_multiple_and_for_every_caller():
    (model, optimizer), first, second = build(), [], []
    chained = ChainedScheduler([LinearLR(optimizer), LinearLR(optimizer)])
    for k in optimizer.batches(itertools.count(), 9, chained):
        if k % 2:  # as with accumulation
            step(model, optimizer)
        first += [optimizer.steps] * optimizer.every(3)
        second += [optimizer.steps] * optimizer.every(3)
    assert first == second == [3, 6, 9]


def test_a_stop_ends_batches_and_stays_visible():
    model, optimizer = build()
    for k in optimizer.batches(itertools.count(), 100):
        if k == 4:
            optimizer.request_stop()
        step(model, optimizer)
    assert optimizer.steps == 5 and optimizer.should_stop


def run_through(optimizer, loader, scheduler=None, steps_it=False):
    for _ in optimizer.batches(loader, 5, scheduler):
        optimizer.step()
        if steps_it:
            scheduler.step()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda o: o.every(0), ValueError, "whole number of steps"),
        (lambda o: o.batches([1], 2.5), ValueError, "steps must be"),
        (lambda o: run_through(o, []), ValueError, "no more batches at step 0"),
        (lambda o: run_through(o, iter([1, 2])), ValueError, "no more batches at step 2"),
        (lambda o: o.batches([1], 1, ReduceLROnPlateau(o)), TypeError, "step it yourself"),
        (lambda o: build(pace="own", on_failure="raise"), ValueError, "outlives any agent"),
        (lambda o: build(pace="own", local_steps=4), ValueError, "needs the shared model"),
        (lambda o: build(pace="fast"), ValueError, "'common' or 'own'"),
    ],
)
def test_misuse_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(build()[1])


def test_a_loop_that_steps_the_scheduler_too_is_harmless_where_the_clock_keeps_up():
    optimizer = build()[1]
    run_through(optimizer, [1], scheduler := LinearLR(optimizer), steps_it=True)
    assert scheduler.last_epoch == 5


# ---- real agents, of speeds 8 to 1


def one_loop(rank, sampling="random", **options):
    model, optimizer = build(**options)
    scheduler, data = LambdaLR(optimizer, lambda k: 1 - k / 200), range(1200)
    loader = DataLoader(data, 4, shuffle=True)
    if sampling == "distributed":
        loader = DataLoader(data, 4, sampler=DistributedSampler(data, N, rank))
    elif sampling == "balanced":
        loader = DataLoader(data, batch_sampler=actc.BalancedBatchSampler(data, 4, optimizer))
    elif sampling == "own data":
        loader = DataLoader(range(1000 * rank, 1000 * rank + 40), 4, shuffle=True)
    found = {"examples": [], "clock": [], "gathered": [], "lag": set()}
    for batch in optimizer.batches(loader, steps=100, scheduler=scheduler):
        found["lag"].add(optimizer.steps - scheduler.last_epoch)
        step(model, optimizer, SECONDS[rank])
        found["examples"] += batch.tolist()
        found["clock"].append(optimizer.steps)
        if optimizer.every(25):
            found["gathered"].append(optimizer.gather(rank))
    own = flat(model)
    with optimizer.shared_model(model):
        found |= {"own": own, "shared": flat(model), "loss": loss_at(model, 9, 0).item()}
    found |= optimizer.stats() | {"levelling": optimizer.communicator._state.clock.levelling}
    optimizer.close()
    return found


def calls_after_unequal_steps(rank):
    model, optimizer = build(**OWN)
    for _ in range(5 + 20 * rank):
        step(model, optimizer, 0.002)
    gathered = optimizer.gather(rank)
    torch.distributed.all_reduce(total := torch.ones(1))
    with optimizer.averaged(model):
        mean = flat(model)
    with optimizer.shared_model(model, keep=True), torch.no_grad():
        model[0].weight[0] = 0
    pruned = flat(model)
    step(model, optimizer)
    optimizer.close()
    return gathered, total.item(), mean, pruned


def the_clock_jumps(rank, has_heard):
    """Agent 0 reads 80 after one step, while the others wait at 25."""
    (model, optimizer), gathered = build(**OWN), []
    clock, steward = optimizer.communicator._state.clock, optimizer.communicator._coordinator
    for k in optimizer.batches(itertools.count(), 150):
        if k == rank == 0:
            wait_until(lambda: steward.next_reading(80) < 80)
            clock.count(N * (80 - clock.steps()))
            if not has_heard:
                steward.next_reading = lambda clock: clock
        step(model, optimizer, 0.002)
        if optimizer.every(25):
            gathered.append(list(optimizer.gather(optimizer.steps // 25).values()))
    optimizer.close()
    return gathered


def calls_at_a_short_interval(rank):
    """A slow agent's step passes several multiples."""
    (model, optimizer), calls = build(**OWN), 0
    for _ in optimizer.batches(itertools.count(), 40):
        step(model, optimizer, SECONDS[rank])
        if optimizer.every(1):
            with optimizer.averaged(model):
                calls += 1
    optimizer.close()
    return calls


def one_pauses_and_nobody_waits(rank, folder):
    """Agent 0 stands still until the others have finished their steps."""
    model = nn.Sequential(nn.Linear(6, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 1))
    model, optimizer = build(model, **OWN | {"ownership": [1, 0, 0]})
    for k in optimizer.batches(itertools.count(), 10**6):
        optimizer.zero_grad()
        loss_at(model, rank, k).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        if rank == 1 and k % 7 == 0:
            continue  # a skipped step
        optimizer.step()
        time.sleep(0.004)
        if optimizer.every(30) and rank:
            actc.save_checkpoint(folder, model, optimizer, keep=2)
            with optimizer.shared_model(model):
                loss_at(model, 9, 0)
        if not rank and optimizer.steps > 20:
            model[1].running_var.fill_(1e6)
            while not (folder / "done").exists():
                time.sleep(0.05)
        if rank == 2 and optimizer.steps > 150:
            found = optimizer.stats(), optimizer._tracker.gradients.norm._agents
            (folder / "done").touch()
            optimizer.request_stop()
    has_stopped = optimizer.should_stop
    optimizer.close()
    return has_stopped, found if rank == 2 else None, len(list(folder.glob(f"*/agent-{rank}.ckpt")))


def buffers_follow_the_first(rank):
    model = small_model()
    model.register_buffer("statistic", torch.zeros(3))
    model, optimizer = build(model, **OWN)
    for _ in optimizer.batches(itertools.count(), 50):
        model.statistic += not rank
        step(model, optimizer, 0.002)
    optimizer.close()
    return model.statistic[0].item()


def loaded_in_mid_run(rank):
    model, optimizer = build(**OWN)
    loaded = small_model(5)
    for _ in optimizer.batches(itertools.count(), 30):
        step(model, optimizer, SECONDS[rank] / 2)
    model.load_state_dict(loaded.state_dict())
    optimizer.param_groups[0]["lr"] = 0.0
    for _ in optimizer.batches(itertools.count(), 40):
        step(model, optimizer, SECONDS[rank] / 2)
    optimizer.close()
    return torch.equal(flat(model), flat(loaded))


def steps_its_scheduler(rank):
    model, optimizer = build(**OWN)
    scheduler = LinearLR(optimizer)
    try:
        for _ in optimizer.batches(itertools.count(), 1000, scheduler):
            step(model, optimizer, 0.002)
            scheduler.step()
    finally:
        optimizer.close()


LOOPS = {
    "random": OWN,
    "distributed": {"sampling": "distributed", "pace": "own", "bit_budget": 8},
    "balanced": {"sampling": "balanced", "pace": "own"},
    "own data": {"sampling": "own data", **OWN},
    "common": {"sampling": "distributed", "cycle": 6, "delay": 2, "overhead": None},
}


def run_all(rank, folder):
    found = {name: attempt(one_loop, rank, **options) for name, options in LOOPS.items()}
    found["pause"] = attempt(one_pauses_and_nobody_waits, rank, folder)
    found |= {("jump", each): attempt(the_clock_jumps, rank, each) for each in (True, False)}
    for case in (
        calls_after_unequal_steps, calls_at_a_short_interval, buffers_follow_the_first,
        loaded_in_mid_run, steps_its_scheduler,
    ):  # fmt: skip
        found[case.__name__] = attempt(case, rank)
    return found


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_all, N, tmp_path_factory.mktemp("checkpoints"))


def values(results, name):
    return [each[name].quiet_value for each in results]


@pytest.mark.parametrize("name", LOOPS)
def test_one_loop_serves_both_paces_and_ends_with_every_step_delivered(results, name):
    for each in (found := values(results, name)):
        assert each["clock"] == sorted(each["clock"]) and each["steps"] == 100
        assert each["gathered"] == [{0: 0, 1: 1, 2: 2}] * 4 and each["lag"] == {0}
        assert torch.equal(each["shared"], found[0]["shared"])
        # The tuner's cycle depends on the load, and may be as long as the run. Untrained is 1.27.
        assert each["loss"] < (0.6 if name == "balanced" else 0.1)
        assert torch.allclose(each["own"], each["shared"], atol=1e-6) and not each["left_out"]


@pytest.mark.parametrize("name", [name for name in LOOPS if name != "common"])
def test_the_clock_counts_the_steps_of_all_and_a_fast_agent_takes_more(results, name):
    steps = [len(each["clock"]) for each in values(results, name)]
    assert sum(steps) == pytest.approx(100 * N, rel=0.05) and steps[0] > steps[2]


@pytest.mark.parametrize("name", ["random", "distributed", "balanced"])
def test_an_epoch_covers_shared_data_about_once(results, name):
    counts = Counter(k for each in values(results, name) for k in each["examples"])
    assert len(counts) > 0.88 * 1200


def test_each_agent_goes_through_all_of_its_own_data(results):
    for rank, each in enumerate(values(results, "own data")):
        assert sorted(each["examples"][:40]) == list(range(1000 * rank, 1000 * rank + 40))
    levelled = [name for name in LOOPS if values(results, name)[0]["levelling"]]
    assert levelled == ["own data"]


def test_collective_calls_work_although_step_counts_differ(results):
    found = values(results, "calls_after_unequal_steps")
    for gathered, total, mean, pruned in found:
        assert gathered == {0: 0, 1: 1, 2: 2} and total == N and not pruned[:6].any()
        assert torch.equal(mean, found[0][2]) and torch.equal(pruned, found[0][3])


@pytest.mark.parametrize(
    ("has_heard", "first"), [(True, [[1, 1, 1], [3, 3, 3]]), (False, [[3, 1, 1]])]
)
def test_calls_under_every_stay_paired_when_the_clock_jumps(results, has_heard, first):
    assert values(results, ("jump", has_heard)) == [[*first, [4] * N, [5] * N, [6] * N]] * N


def test_all_make_as_many_calls_under_every_although_a_slow_agent_skips_multiples(results):
    (calls,) = set(values(results, "calls_at_a_short_interval"))
    assert 1 < calls <= 40


def test_saving_evaluating_clipping_and_skipping_wait_for_no_paused_owner(results):
    stopped, (*_, (stats, clipping_agents)), files = zip(*values(results, "pause"), strict=True)
    assert all(stopped) and files == (0, 2, 2)
    assert stats["reports"] > 10 and stats["agents"] == N and clipping_agents > 1


def test_buffers_follow_the_first_agent(results):
    first, *others = values(results, "buffers_follow_the_first")
    assert all(0 < each <= first for each in others)


def test_weights_that_all_load_in_mid_run_are_the_new_start(results):
    assert values(results, "loaded_in_mid_run") == [True] * N


def test_a_scheduler_that_runs_ahead_of_the_clock_is_named(results):
    assert results[0]["steps_its_scheduler"].failed(ValueError, "Leave out scheduler.step()")
