"""Muon and AdamW on one model."""

import json
from pathlib import Path

import pytest
import torch

import actc_torch as actc
from tests.harness import attempt, flat, launch
from tests.problems import Lion, loss_at, small_model, untuned

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-format-2"


class Job:
    def __init__(self, seed=0, **options):
        self.model = model = small_model(seed)
        matrices, rest = [model[0].weight, model[2].weight], [model[0].bias, model[2].bias]
        inner = getattr(torch.optim, "Muon", Lion)(matrices, lr=0.02), torch.optim.AdamW(rest, 0.01)
        self.optimizers = [untuned(each, model, **options) for each in inner]
        self.schedulers = [torch.optim.lr_scheduler.StepLR(o, 3, 0.5) for o in self.optimizers]
        self.parts = model, self.optimizers, self.schedulers

    def run(self, rank, steps):
        for step in steps:
            self.model.zero_grad()
            loss_at(self.model, rank, step).backward()
            for each in (*self.optimizers, *self.schedulers):
                each.step()
        return flat(self.model)


def resume(rank, folder):
    (job := Job()).run(rank, range(7))
    actc.save_checkpoint(folder, *job.parts)
    twin = Job(1)
    step = actc.load_checkpoint(folder, *twin.parts).step
    is_exact = torch.equal(job.run(rank, range(7, 12)), twin.run(rank, range(7, 12)))
    actc.save_checkpoint(folder, *twin.parts)
    return step, is_exact


def one_by_one(rank, folder):
    (job := Job()).run(rank, range(2))
    actc.save_checkpoint(folder, job.model, job.optimizers[0])
    second = attempt(actc.save_checkpoint, folder, job.model, job.optimizers[1])
    actc.save_checkpoint(folder / "other", job.model, job.optimizers[1])
    twin = Job(1)
    for place, optimizer in zip((folder, folder / "other"), twin.optimizers, strict=True):
        actc.load_checkpoint(place, twin.model, optimizer)
    job.schedulers = twin.schedulers = []
    return second, torch.equal(job.run(rank, range(3)), twin.run(rank, range(3)))


def average(rank):
    (job := Job()).run(rank, range(7))
    own = flat(job.model)
    with job.optimizers[0].averaged(), job.optimizers[1].averaged():
        nested = flat(job.model)
    with actc.averaged(job.optimizers, job.model):
        together = flat(job.model)
    return nested, together, torch.equal(flat(job.model), own)


def from_the_fixture(rank):
    job = Job(1)
    step = actc.load_checkpoint(FIXTURE, *job.parts).step
    return step, flat(job.model), job.run(rank, range(7, 10))


def carry_on_apart(rank):
    model = small_model()
    inner = [torch.optim.SGD(layer.parameters(), lr=0.1) for layer in model[::2]]
    for optimizer in 2 * [actc.ACTCOptimizer(each, on_failure="continue") for each in inner]:
        optimizer.step()


def run_all(rank, folder):
    job = Job()
    return {
        "resume": attempt(resume, rank, folder / "both"),
        "one by one": one_by_one(rank, folder / "each"),
        "too few": attempt(actc.load_checkpoint, folder / "both", job.model, job.optimizers[0]),
        "swapped": attempt(actc.load_checkpoint, folder / "both", job.model, job.optimizers[::-1]),
        "average": attempt(average, rank),
        "continue": attempt(Job, on_failure="continue"),
        "continue, no model": attempt(carry_on_apart, rank),
        "fixture": attempt(from_the_fixture, rank) if hasattr(torch.optim, "Muon") else None,
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_all, 2, tmp_path_factory.mktemp("several"))


def test_one_checkpoint_holds_them_all_and_resumes_exactly(results):
    assert all(agent["resume"].quiet_value == (7, True) for agent in results)


def test_a_second_optimizer_never_overwrites_the_first(results):
    for second, is_exact in (agent["one by one"] for agent in results):
        assert second.failed(actc.CheckpointError, "another optimizer", "[first, second]")
        assert is_exact


@pytest.mark.parametrize("case", ["too few", "swapped"])
def test_other_optimizers_than_were_saved_are_named(results, case):
    assert all(agent[case].failed(actc.CheckpointError, "AdamW", "same order") for agent in results)


def test_they_are_averaged_together_as_when_nested(results):
    for nested, together, is_restored in (agent["average"].quiet_value for agent in results):
        torch.testing.assert_close(together, nested, rtol=0, atol=1e-6)
        assert is_restored


def test_only_one_may_carry_on_after_a_failure(results):
    for agent in results:
        assert agent["continue"].failed(ValueError, "wait for each other")
        assert "wait for each other" in agent["continue, no model"].warnings[0]


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="it was saved with Muon")
def test_format_2_resumes(results):
    expected = json.loads((FIXTURE / "expected.json").read_text())
    for agent, (saved, later) in zip(results, expected, strict=True):
        step, loaded, end = agent["fixture"].quiet_value
        assert step == 7 and loaded.tolist() == saved
        assert end.tolist() == pytest.approx(later, abs=2e-3)  # Muon rounds to bfloat16
