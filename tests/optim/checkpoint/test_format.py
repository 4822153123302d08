"""The file format: old checkpoints load, newer ones are refused, and none holds a pickle."""

import json
import random
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

import actc_torch as actc
from actc_torch._utils import archive
from actc_torch.optim.checkpoint import FORMAT_VERSION
from actc_torch.shared_model import rates as outer_rates
from tests.harness import flat, launch
from tests.optim.checkpoint import stored_turns
from tests.optim.checkpoint.jobs import Job
from tests.released_rules import released_rules

FIXTURES = Path(__file__).parents[2] / "fixtures"
SAVED_WITH = {
    "checkpoint-format-1": {
        "compressor": "eden:2",
        "local_steps": 3,
        "overlap": True,
        "error_feedback": True,
    },
    "checkpoint-format-1-wrap": {"auto": True, "feedback_form": "residual", "overlap": True},
}


def resume_fixture(rank, folder, options):
    """The gradients are given: autograd's rounding differs between versions, and Adam grows it."""
    job = Job(rank, seed=1, **options)
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        found = actc.load_checkpoint(folder, *job.parts)
        for _ in range(7):
            for parameter in job.model.parameters():
                parameter.grad = torch.rand_like(parameter) + np.random.rand() - random.random()
            job.optimizer.step()
            job.scheduler.step()
    return found, flat(job.model.state_dict().values()), [str(w.message) for w in record]


@pytest.mark.parametrize("name", SAVED_WITH)
def test_format_1_still_resumes(name):
    expected = json.loads((FIXTURES / name / "expected.json").read_text())
    results = launch(resume_fixture, 2, FIXTURES / name, SAVED_WITH[name])
    for rank, (found, end, notes) in enumerate(results):
        assert (found, notes) == (actc.Checkpoint(7, {"at": 7}, True), [])
        torch.testing.assert_close(end, torch.tensor(expected[rank]).double(), rtol=0, atol=1e-5)


SHARED = FIXTURES / "checkpoint-format-1-shared-model"
STATES = "state-1", "state-2", "state-3"
SHARED_OPTIONS = {"auto": True, "cycle": 3, "delay": 2}  # the turn of step 6 is in flight at step 7


def shared_model_of(job):
    with job.optimizer.shared_model(job.model, latest=False):
        return flat(job.model)


def resume_shared_model(rank):
    outer_rates._WARM_UP = 1  # the expected step was taken with the full outer momentum
    job = Job(rank, seed=1, **SHARED_OPTIONS)
    found, loaded = actc.load_checkpoint(SHARED, *job.parts), shared_model_of(job)
    job.train_to(8)
    return found, loaded, shared_model_of(job)


def test_a_stored_shared_model_resumes_with_its_turn_in_flight():
    at_7, at_8 = torch.tensor(json.loads((SHARED / "expected.json").read_text())).double()
    for found, loaded, arrived in launch(resume_shared_model, 2):
        assert found == actc.Checkpoint(7, {"at": 7}, True) and torch.equal(loaded, at_7)
        # A later release may take another outer step, but from the same stored changes.
        assert torch.cosine_similarity(arrived - at_7, at_8 - at_7, dim=0) > 0.9


def resume_stored_turns(rank):
    with released_rules():
        return [stored_turns.run(rank, FIXTURES / "turns-in-flight" / name) for name in STATES]


def test_each_version_of_the_shared_models_state_goes_on_as_its_release_did():
    for found in launch(resume_stored_turns, 2):
        for name, (saved, end) in zip(STATES, found, strict=True):
            expected = json.loads(
                (FIXTURES / "turns-in-flight" / name / "expected.json").read_text()
            )
            assert saved == expected[0] and end == pytest.approx(expected[1], abs=1e-5)
            assert np.abs(np.subtract(end, saved)).mean() > 0.02


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "step-000000001" / "agent-0.ckpt"
    archive.write(path, {"format": "actc-checkpoint", "version": FORMAT_VERSION + 1})
    with pytest.raises(actc.CheckpointError, match="Upgrade"):
        actc.load_checkpoint(tmp_path, *Job(0).parts)


def test_the_archive_keeps_types_and_holds_no_pickle(tmp_path):
    tensors = [
        torch.randn(3, 2).t().bfloat16(),
        torch.tensor(True),
        torch.zeros(0, 2),
        torch.eye(2).to_sparse(),
    ]
    plain = {1: (2.5, None, float("inf")), "c": Counter([3, 3]), (1, 2): [np.int64(4), "é", 2**80]}
    archive.write(tmp_path / "a", [tensors, plain, np.arange(3)])
    read_tensors, read_plain, array = archive.read(tmp_path / "a")
    torch.testing.assert_close(read_tensors, tensors, rtol=0, atol=0)
    assert read_plain == plain and type(read_plain["c"]) is Counter and array.tolist() == [0, 1, 2]
    assert json.loads(zipfile.ZipFile(tmp_path / "a").read("tree.json"))
    with pytest.raises(TypeError, match=r"\['bad'\] holds a object"):
        archive.write(tmp_path / "a", {"bad": object()})
    assert archive.read(tmp_path / "a")[1] == plain
