"""Full disks, and branches of a run that were trained apart. Each host has its own disk."""

import io
import logging
import shutil

import pytest
import torch

import actc_torch as actc
from tests.disks import full_disk
from tests.elastic import await_members, die, show_members, steps_until_told
from tests.harness import Agents, attempt, flat, launch, succeeded, wait_until
from tests.optim.checkpoint.jobs import Job


def steps_in(folder):
    return sorted(int(path.parent.name[5:]) for path in folder.glob("step-*/*.ckpt"))


def set_aside(folder):
    return sorted(step for each in folder.glob("set-aside/*") for step in steps_in(each))


def listening():
    logging.getLogger("actc_torch").addHandler(logging.StreamHandler(said := io.StringIO()))
    return said


def save_at(job, folder, steps, **options):
    for step in steps:
        job.train_to(step)
        path = actc.save_checkpoint(folder, *job.parts, **options)
    return path


def resumed(rank, folder):
    job = Job(rank, seed=1)
    return job, attempt(actc.load_checkpoint, folder, *job.parts).value


def fill_up(rank, folder):
    job, said, found = Job(rank), listening(), {}
    save_at(job, folder, [2, 4], keep=2)
    with full_disk(rank == 1, room=500):
        found["path"] = save_at(job, folder, [6, 8, 10], keep=2)
    found |= {"kept": steps_in(folder), "weights": flat(job.model), "said": said.getvalue()}
    with full_disk():
        found["nowhere"] = attempt(save_at, job, folder, [11], keep=1)
    found["litter"] = [path.name for path in folder.glob("*/*.partial")]
    job, found["resumed"] = resumed(rank, folder)
    found["loaded"] = flat(job.model)
    save_at(job, folder, [12, 13], keep=2)
    return found | {"freed": sorted(path.name for path in folder.iterdir())}


def lose_a_disk(rank, folder):
    """Agent 1 has only a checkpoint from long ago, when it trained alone."""
    job, _ = resumed(rank, folder)
    save_at(job, folder, [4, 6, 8], keep=2)
    if rank:
        shutil.rmtree(folder)
        shutil.copytree(folder.parent / "alone", folder)
    return resumed(rank, folder)[1]


def run_all(rank, root):
    return {
        "full": fill_up(rank, root / f"full-{rank}"),
        "lost": lose_a_disk(rank, root / f"lost-{rank}"),
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    root = tmp_path_factory.mktemp("disks")
    save_at(Job(0), root / "alone", [2])
    shutil.copytree(root / "alone", root / "lost-1")
    return launch(run_all, 2, root)


def test_one_full_disk_ends_nothing_and_a_resume_takes_the_newest_step(results):
    first, second = (each["full"] for each in results)
    assert first["path"].name == "agent-0.ckpt" and second["path"] is None
    assert (first["kept"], second["kept"]) == ([2, 4, 10], [2, 4])
    for each in (first, second):
        assert "step 10 is on the other agents' disks only: agent 1" in each["said"]
        assert each["resumed"] == actc.Checkpoint(10, None, False)
        assert torch.equal(each["loaded"], first["weights"])
        assert each["freed"] == ["step-000000012", "step-000000013"] and not each["litter"]


def test_a_save_that_reaches_no_disk_fails_on_all(results):
    for each in results:
        assert each["full"]["nowhere"].failed(actc.CheckpointError, "No agent could write step 11")


def test_a_whole_checkpoint_from_long_ago_does_not_beat_a_new_one_with_a_file_missing(results):
    assert [each["lost"].step for each in results] == [8, 8]


def test_a_run_that_does_not_load_overwrites_and_deletes_nothing_of_an_earlier_one(tmp_path):
    before = save_at(Job(0), tmp_path, [2, 9]).read_bytes()
    save_at(Job(0, seed=1), tmp_path, [2, 3], keep=1)
    assert (steps_in(tmp_path), set_aside(tmp_path)) == ([3], [2, 9])
    (kept,) = tmp_path.glob("set-aside/*")
    assert (kept / "step-000000009/agent-0.ckpt").read_bytes() == before
    assert [resumed(0, folder)[1].step for folder in (tmp_path, kept)] == [3, 9]


def next_day(rank, root, disk=None):
    folder, said = root / (disk or f"disk-{rank}"), listening()
    job = Job(rank, on_failure="continue")
    found = actc.load_checkpoint(folder, *job.parts)
    for step in steps_until_told(job.optimizer, root):
        job.train_to(step + 1)
        show_members(root, job.optimizer)
        if rank == 1 and not disk and step > 10:
            die()
    save_at(job, folder, range(job.optimizer.steps, job.optimizer.steps + 3), keep=1)
    return found and found.step, job.optimizer.steps, said.getvalue()


def start_together(rank, root, disks):
    said = listening()
    return [resumed(rank, root / pair[rank])[1].step for pair in disks], said.getvalue()


def test_a_friends_later_work_is_kept_and_does_not_beat_the_job_that_it_then_joined(tmp_path):
    save_at(Job(0), tmp_path / "disk-0", [7])
    shutil.copytree(tmp_path / "disk-0", tmp_path / "yesterday")
    shutil.copytree(tmp_path / "disk-0", tmp_path / "friend")
    friend, _ = resumed(0, tmp_path / "friend")
    friend.optimizer.skip_step()
    for _ in range(9992):  # far more training than the job will have
        friend.optimizer.communicator.step()
    actc.save_checkpoint(tmp_path / "friend", *friend.parts)
    shutil.copytree(tmp_path / "friend", tmp_path / "read-only")

    with Agents(next_day, 2, tmp_path, own_store=True) as agents:
        wait_until(lambda: not agents.processes[1].is_alive())
        agents.start(1, tmp_path, "friend")
        await_members(tmp_path, [0, 1])
        (tmp_path / "stop").touch()
        (began, last, _), (taken, _, said) = succeeded(agents.results())
    assert began == taken == 7
    assert (steps_in(tmp_path / "friend"), set_aside(tmp_path / "friend")) == ([last], [10000])
    assert "this host's checkpoint of step 10000, so the checkpoint is kept" in said

    disks = [("disk-0", "friend"), ("disk-0", "read-only"), ("yesterday", "read-only")]
    for steps, said in launch(start_together, 2, tmp_path, disks):
        assert steps == [last, last, 10000]
        assert "not from step 10000, on agents [1], because the job had met that branch" in said
        assert "not from step 7" not in said  # step 10000 holds all its training
