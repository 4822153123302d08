"""`ACTCAccelerator`, and `wrap` under Accelerate's own class: saving and loading."""

from dataclasses import replace

import pytest
import torch

import actc_torch as actc
from tests.harness import attempt, flat
from tests.integrations.runs import UNTUNED, launch, of
from tests.problems import small_model, train


def run_cases(rank, folder):
    import accelerate

    from tests.integrations import jobs

    jobs.set_up()

    def by_hand():
        """With Accelerate's own class, which saves rank 0's state alone."""
        ends = []
        for resumes in (False, True):
            accelerator = accelerate.Accelerator(cpu=True)
            model = accelerator.prepare_model(small_model(resumes), evaluation_mode=True)
            agent = actc.wrap(torch.optim.Adam(model.parameters(), lr=0.01), model, **UNTUNED)
            optimizer = accelerator.prepare(agent)
            if not resumes:
                train(model, optimizer, rank, range(5))
                accelerator.save_state(folder / "by hand")
                accelerator.wait_for_everyone()
            accelerator.load_state(folder / "by hand")
            train(model, optimizer, rank, range(5, 10))
            ends.append((agent.steps, flat(model)))
        return ends

    def unprepared():
        accelerator = jobs.integrations.ACTCAccelerator(cpu=True)
        accelerator.backward(accelerator.prepare(small_model())(torch.ones(6)).sum())

    job = jobs.Job(folder / "main", saves=True)
    return {
        "by hand": attempt(by_hand),
        "unprepared": attempt(unprepared),
        "saved on rank 0": attempt(jobs.under_accelerate, job, saves_on=0),
        "its resume": attempt(jobs.under_accelerate, replace(job, saves=False, resumes=True)),
        "reloaded": attempt(jobs.under_accelerate, replace(job, folder=folder), reloads=True),
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_cases, 2, tmp_path_factory.mktemp("cases"))


def test_accelerates_own_class_resumes_too(results):
    for (steps, unbroken), (resumed_steps, resumed) in of(results, "by hand"):
        assert steps == resumed_steps == 10
        torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0.02)


def test_accelerate_may_save_on_rank_0_alone_or_load_what_it_just_saved(results):
    cases = (of(results, c) for c in ("saved on rank 0", "its resume", "reloaded"))
    for unbroken, resumed, reloaded in zip(*cases, strict=True):
        assert resumed.loss == pytest.approx(unbroken.loss, rel=0.02)
        assert torch.equal(reloaded.weights, unbroken.weights)


def test_accelerate_refuses_to_train_with_nothing_that_communicates(results):
    assert all(each["unprepared"].failed(ValueError, "prepare()") for each in results)
