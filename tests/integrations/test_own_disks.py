"""Checkpoints where each process has a folder of its own, in the ways that users save them."""

import pytest
import torch

from tests.harness import attempt, flat
from tests.integrations.runs import launch, of


def run_cases(rank, folder):
    import os
    from unittest import mock

    from accelerate.utils import ProjectConfiguration

    from actc_torch.integrations import ACTCAccelerator
    from tests.integrations import jobs

    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")  # each is a host
    jobs.set_up()
    own = folder / str(rank)

    def numbered(saves):
        project = ProjectConfiguration(own / "numbered", None, True, total_limit=2)
        accelerator = ACTCAccelerator(cpu=True, project_config=project, actc_options={"cycle": 2})
        model = jobs.gpt2(0 if saves else 1)
        model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters()))
        if not saves:
            accelerator.load_state()
        for _ in range(saves):
            windows = jobs.VALIDATION[rank::32]
            accelerator.backward(model(windows, labels=windows).loss)
            optimizer.step()
            accelerator.save_state()
        kept = sorted(path.name for path in own.glob("numbered/checkpoints/*"))
        return flat(model), kept, accelerator.save_iteration

    def each_node_saved():
        """As earlier releases wrote it: each host's optimizer.pt names that host's rank."""
        job = jobs.Job(own / "nodes", saves=True)
        unbroken = jobs.under_trainer(job, save_on_each_node=True)
        state = torch.load(path := job.folder / "checkpoint-4" / "optimizer.pt", weights_only=True)
        state["actc"]["agent"] = 1
        torch.save(state, path)
        resumed = jobs.under_trainer(jobs.Job(job.folder, resumes=True), save_on_each_node=True)
        return unbroken.weights, resumed.weights

    def stamped_by_an_earlier_release():
        """Its stamp has only the steps, and its optimizer has no ancestry."""
        job = jobs.Job(own / "old", saves=True)
        unbroken = jobs.under_accelerate(job)
        for path in job.folder.rglob("actc.json"):
            path.write_text('{"version": 1, "steps": 4}')
        for path in job.folder.rglob("optimizer.bin"):
            del (state := torch.load(path, weights_only=True))["actc"]["ancestry"]
            torch.save(state, path)
        resumed = jobs.under_accelerate(jobs.Job(job.folder, resumes=True))
        return unbroken.weights, resumed.weights

    def returning():
        with mock.patch.dict(os.environ, ACTC_IS_LATE="1"):
            ACTCAccelerator(cpu=True, actc_options={"on_failure": "continue"})

    found = {"saved": attempt(numbered, 3), "loaded": attempt(numbered, 0)}
    found["old"] = attempt(stamped_by_an_earlier_release)
    return found | {"nodes": attempt(each_node_saved), "returning": attempt(returning)}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return launch(run_cases, 2, tmp_path_factory.mktemp("disks"))


def test_accelerates_numbered_checkpoints_are_pruned_and_found_on_every_host(results):
    for saved, loaded in zip(of(results, "saved"), of(results, "loaded"), strict=True):
        assert torch.equal(saved[0], loaded[0])
        assert saved[1:] == loaded[1:] == (["checkpoint_1", "checkpoint_2"], 3)


def test_the_trainer_resumes_exactly_where_each_node_saved_its_own_optimizer(results):
    assert all(torch.equal(*pair) for pair in of(results, "nodes"))


def test_accelerate_resumes_exactly_from_a_stamp_of_version_1(results):
    assert all(torch.equal(*pair) for pair in of(results, "old"))


def test_accelerate_refuses_to_return_into_a_loop_that_keeps_its_own_position(results):
    assert all(agent["returning"].failed(Exception, "rejoins=True") for agent in results)
