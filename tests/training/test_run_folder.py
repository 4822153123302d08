"""Which starts resume by themselves. torchrun's own count of restarts cannot say."""

import os

import pytest

from actc_torch.training.config import TrainConfig
from actc_torch.training.trainer import Trainer
from tests.harness import attempt, launch


def start(job, count, stops=False, **options):
    os.environ.update(TORCHELASTIC_RUN_ID=job, TORCHELASTIC_RESTART_COUNT=str(count))
    trainer = Trainer(TrainConfig(**{"model": "mlp:8", "steps": 12} | options))
    found = trainer.folder.name[-1], trainer.optimizer.steps
    if stops:
        trainer.optimizer.request_stop()
    return (*found, trainer.run().steps)


def on_own_disks(rank, folder):
    """Host 1 has yesterday's run under another number, and a later run of its own."""
    (home := folder / f"host-{rank}").mkdir()
    os.chdir(home)
    saved = start("x", 0, stops=True, out=home / f"runs/digits-mlp-8-{1 + rank}")[2]
    start("y", 0, out=home / ("runs/digits-mlp-8-3" if rank else "elsewhere"))
    return saved, start("z", 0, resume=True)


def starts_in_turn(rank, folder):
    apart = on_own_disks(rank, folder)
    os.chdir(folder)
    return {
        "first": start("a", 0, stops=True),
        "another job": start("b", 0),
        "other settings": start("a", 0, lr=0.01),
        "a new node joins": start("a" if rank == 0 else "unknown here", 0, stops=True),
        "one node restarts": start("a", rank),
        "the same again": start("a", 0),
        "into another's folder": attempt(start, "c", 1, out=folder / "runs/digits-mlp-8-1"),
        "own disks": apart,
    }


@pytest.fixture(scope="module")
def starts(tmp_path_factory):
    first, second = launch(starts_in_turn, 2, tmp_path_factory.mktemp("runs"))
    assert list(first.values())[:-2] == list(second.values())[:-2]
    return first | {"own disks": [first["own disks"], second["own disks"]]}


def test_a_restart_resumes_its_own_run_whatever_each_node_has_counted(starts):
    saved = starts["first"][2]
    assert 0 < saved < 12 and starts["a new node joins"][:2] == ("1", saved)
    assert starts["one node restarts"] == ("1", starts["a new node joins"][2], 12)


def test_any_other_start_begins_anew_or_is_refused(starts):
    others = [starts[name] for name in ("another job", "other settings", "the same again")]
    assert others == [("2", 0, 12), ("3", 0, 12), ("4", 0, 12)]
    assert starts["into another's folder"].failed(ValueError, "already holds a run")


def test_a_resume_finds_the_first_hosts_run_under_any_number(starts):
    for number, (saved, found) in zip("12", starts["own disks"], strict=True):
        assert found == (number, saved, 12) and saved < 12
