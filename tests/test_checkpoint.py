import json
import random
import shutil
import signal
import time
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import actc_torch as actc
from actc_torch._utils import archive
from tests.harness import Agents, flat, launch, outcomes, spread, wait_until
from tests.problems import Lion, idle

FIXTURES = Path(__file__).parent / "fixtures"
VARIANTS = [
    {},
    {"compressor": "eden:1"},
    {"local_steps": 3},
    {"overlap": True},
    {"error_feedback": True},
    {"compressor": "eden:2", "local_steps": 3, "overlap": True, "error_feedback": True},
]
CORRECTED = [
    {"auto": True},
    {"auto": True, "local_steps": 3, "overlap": True},
    {"auto": True, "topology": "star", "feedback_form": "residual", "overlap": True},
    {"auto": True, "lion": True, "local_steps": 2},
]
SAVED_WITH = {
    "checkpoint-format-1": VARIANTS[-1],
    "checkpoint-format-1-wrap": {"auto": True, "feedback_form": "residual", "overlap": True},
}


class Job:
    """Its data and its dropout come from the global generators."""

    def __init__(self, rank, seed=0, auto=False, lion=False, **options):
        torch.manual_seed(seed)
        self.model = nn.Sequential(
            nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1)
        )
        inner = (Lion if lion else torch.optim.AdamW)(self.model.parameters(), lr=0.01)
        if auto:
            self.optimizer = actc.wrap(inner, self.model, timeout=30, **options)
        else:
            self.optimizer = actc.ACTCOptimizer(inner, timeout=30, **options)
        self.scheduler = torch.optim.lr_scheduler.MultiStepLR(self.optimizer, [4, 10])
        self.parts = self.model, self.optimizer, self.scheduler
        for seeder in (torch.manual_seed, np.random.seed, random.seed):
            seeder(100 * seed + rank)

    def train_to(self, step):
        while self.optimizer.steps < step:
            x = torch.randn(8, 6) + np.random.rand() + random.random()
            self.optimizer.zero_grad()
            (self.model(x)[:, 0] - x[:, 0]).square().mean().backward()
            self.optimizer.step()
            self.scheduler.step()
        return flat(self.model.state_dict().values())


def own(folder, rank):
    return Path(str(folder).replace("{rank}", str(rank)))


def save_some(rank, folder, options=None, steps=(3, 5, 7)):
    job = Job(rank, **options or {})
    for step in steps:
        job.train_to(step)
        actc.save_checkpoint(own(folder, rank), *job.parts, extra={"at": step}, keep=2)
    return job.train_to(14)


def resume(rank, folder, options=None):
    job = Job(rank, seed=1, **options or {})
    with warnings.catch_warnings(record=True) as record:
        warnings.simplefilter("always")
        found = actc.load_checkpoint(own(folder, rank), *job.parts)
        end = job.train_to(found.step + 7 if found.step > 7 else 14)
    idle(job.optimizer, 80)
    return found, end, [str(w.message) for w in record], flat(job.model)


def each_variant(rank, function, folder):
    every = enumerate(VARIANTS + CORRECTED)
    return [function(rank, folder / str(k), options) for k, options in every]


@pytest.mark.parametrize("folder", ["shared", "disk-{rank}"])
def test_resuming_is_bit_identical_to_an_unbroken_run(tmp_path, folder):
    unbroken = launch(each_variant, 3, save_some, tmp_path / folder)
    resumed = launch(each_variant, 3, resume, tmp_path / folder)
    for expected_ends, results in zip(unbroken, resumed, strict=True):
        for expected, (found, end, notes, _) in zip(expected_ends, results, strict=True):
            assert (found, notes) == (actc.Checkpoint(7, {"at": 7}, True), [])
            assert torch.equal(expected, end)
    kept = sorted(path.name for path in own(tmp_path / folder / "0", 1).iterdir())
    assert kept == ["step-000000005", "step-000000007"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    return folder, launch(save_some, 3, folder)


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[0], tmp_path / "copy")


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


@pytest.mark.parametrize(
    ("agents", "options"),
    [(1, {}), (2, {}), (5, {}), (3, {"topology": "complete"}), (3, {"compressor": "eden:2"})],
)
def test_another_count_graph_or_compressor_resumes_by_a_resync(saved, folder, agents, options):
    results = launch(resume, agents, folder, options)
    assert [found.step for found, *_ in results] == [7] * agents
    assert spread([settled for *_, settled in results]) < 1e-5
    assert (results[-1][1] - saved[1][0])[:48].abs().max() < 0.02  # near the unbroken run


def test_ranks_may_move_between_hosts_and_a_new_host_has_nothing(saved, tmp_path):
    for host, rank in enumerate([2, 0, 1]):
        ignore = shutil.ignore_patterns(f"agent-[!{rank}].ckpt")
        shutil.copytree(saved[0], tmp_path / f"disk-{host}", ignore=ignore)
    for found, _, notes, _ in launch(resume, 4, tmp_path / "disk-{rank}"):
        assert (found.step, found.whole) == (7, False) and "another rank's file" in notes[0]


def test_nothing_readable_is_an_error_and_nothing_saved_is_not(folder, tmp_path):
    for path in folder.glob("*/*"):
        path.write_bytes(b"")
    assert outcomes(resume, 2, folder)[1].matches(actc.CheckpointError, "can be read")
    assert actc.load_checkpoint(tmp_path / "none", *Job(0).parts) is None


def test_a_save_that_fails_on_one_agent_fails_on_all(tmp_path):
    (tmp_path / "disk-1").write_text("a file where the folder should be")
    for failure in outcomes(save_some, 2, tmp_path / "disk-{rank}"):
        assert failure.matches(actc.CheckpointError, "not saved", "agent 1")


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


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "step-000000001" / "agent-0.ckpt"
    archive.write(path, {"format": "actc-checkpoint", "version": 3})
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
