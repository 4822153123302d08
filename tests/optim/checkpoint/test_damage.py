"""Damaged files, failed saves and kills leave a checkpoint that resumes."""

import json
import random
import signal
import time

import pytest
import torch

import actc_torch as actc
from tests.harness import Agents, launch, outcomes, wait_until
from tests.optim.checkpoint.jobs import Job, resume


@pytest.mark.parametrize("damage", ["truncated", "flipped", "missing", "other rank", "other step"])
def test_a_damaged_file_falls_back_to_the_checkpoint_before(saved, folder, damage):
    path = folder / "step-000000007" / "agent-1.ckpt"
    data = bytearray(path.read_bytes())
    data[200] ^= 4
    replacements = {
        "truncated": path.read_bytes()[:-100],
        "flipped": data,
        "other rank": path.with_name("agent-0.ckpt").read_bytes(),
        "other step": (folder / "step-000000005" / path.name).read_bytes(),
    }
    path.write_bytes(replacements[damage]) if damage in replacements else path.unlink()
    for expected, (found, end, notes, _) in zip(saved[1], launch(resume, 3, folder), strict=True):
        assert found.step == 5 and torch.equal(end, expected)
        assert "step 7" in notes[0] and ("agent-1" in notes[0] or "ranks [1]" in notes[0])


def test_nothing_readable_is_an_error_and_nothing_saved_is_not(folder, tmp_path):
    for path in folder.glob("*/*"):
        path.write_bytes(b"")
    assert outcomes(resume, 2, folder)[1].matches(actc.CheckpointError, "can be read")
    assert actc.load_checkpoint(tmp_path / "none", *Job(0).parts) is None


def save_for_ever(rank, folder):
    job = Job(rank, overlap=True)
    found = actc.load_checkpoint(folder, *job.parts)
    (folder / f"resumed-{rank}").write_text(json.dumps(found and [found.step, found.whole]))
    while True:
        job.train_to(job.optimizer.steps + 1)
        actc.save_checkpoint(folder, *job.parts, extra=torch.zeros(10**6), keep=2)


def test_a_kill_at_any_moment_leaves_something_that_resumes(tmp_path):
    generator, steps = random.Random(0), []
    for attempt in range(8):
        with Agents(save_for_ever, 3, tmp_path) as agents:
            report = tmp_path / "resumed-0"
            found = json.loads(wait_until(lambda r=report: r.exists() and r.read_text()))
            # The folder after the resumed step may be left from the last kill.
            floor = (found[0] if found else 0) + 2
            wait_until(lambda f=floor: any(int(p.name[5:]) >= f for p in tmp_path.glob("step-*")))
            time.sleep(generator.uniform(0, 0.1))
            wait_until(lambda odd=attempt % 2: odd or any(tmp_path.glob("*/*.partial")))
            for rank in generator.sample(range(3), 3):
                agents.signal(rank, signal.SIGKILL)
        report.unlink()
        assert attempt == 0 or found[1]
        steps.append(found[0] if attempt else 0)
    assert steps == sorted(set(steps))
