"""Each framework resumes exactly, also where DDP joins the devices of a node."""

from dataclasses import replace

import pytest
import torch

from tests.harness import attempt, spread
from tests.integrations.runs import launch, of

FRAMEWORKS = ["Trainer", "Lightning", "Accelerate"]
RATIO = "actc/compression_ratio"


def save_and_resume(rank, folder):
    from tests.integrations import jobs

    jobs.set_up()
    results = {}
    for name, under in jobs.UNDER.items():
        job = jobs.Job(folder / name, saves=True, accumulates=2, actc={"overlap": True})
        again = replace(job, saves=False, resumes=True)
        results[name, "unbroken"] = attempt(under, job)
        results[name, "resumed"] = attempt(under, again)
        frugal = jobs.Job(folder / f"{name}, budget", saves=True, actc={"bit_budget": 0.5})
        results[name, "budget"] = attempt(under, frugal)
        results[name, "budget, resumed"] = attempt(
            under, replace(frugal, saves=False, resumes=True)
        )
        jobs.without_own_files(job.folder, 1)
        results[name, "from rank 0"] = attempt(under, again)
    return results


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(save_and_resume, 2, tmp_path_factory.mktemp("frameworks"))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_resume_is_exact_and_works_from_rank_0s_state_too(results, framework):
    cases = (of(results, (framework, case)) for case in ("unbroken", "resumed", "from rank 0"))
    for unbroken, resumed, borrowed in zip(*cases, strict=True):
        assert torch.equal(unbroken.weights, resumed.weights)
        assert not torch.equal(borrowed.weights, unbroken.weights)
        assert borrowed.loss == pytest.approx(unbroken.loss, rel=0.02)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_run_with_a_bit_budget_keeps_to_it_and_resumes_exactly(results, framework):
    cases = (of(results, (framework, case)) for case in ("budget", "budget, resumed"))
    for unbroken, resumed in zip(*cases, strict=True):
        assert torch.equal(unbroken.weights, resumed.weights)
        assert unbroken.loss < 5.3
    if framework != "Accelerate":  # which logs nothing by itself
        logs = of(results, (framework, "budget"))[0].logs  # only rank 0 keeps them
        logs = logs[1] if framework == "Lightning" else logs
        assert [log[RATIO] for log in logs if RATIO in log][-1] > 32 / 0.5


def in_two_nodes(rank, folder):
    from tests.integrations import jobs

    jobs.set_up()
    results = {}
    for name, under in jobs.UNDER.items():
        job = jobs.Job(folder / name, saves=True, devices_per_agent=2)
        results[name] = [attempt(under, j) for j in (job, replace(job, saves=False, resumes=True))]
    return results


def test_ddp_may_join_the_devices_of_a_node(tmp_path):
    results = launch(in_two_nodes, 4, tmp_path)
    for name in FRAMEWORKS:
        runs = [run.quiet_value for process in results for run in process[name]]
        assert spread(run.weights for run in runs) == 0 and runs[0].loss < 5, name
