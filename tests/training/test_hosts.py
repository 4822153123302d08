"""The trainer on hosts whose data differs, whose disks fill up, and which come and go."""

import contextlib
import os
import sys
from dataclasses import replace

import pytest
import torch

import actc_torch as actc
from actc_torch._utils.streams import forgiving_a_full_disk
from actc_torch.training.config import TEXT_DEFAULTS, TrainConfig
from actc_torch.training.text_task import TextTask
from actc_torch.training.trainer import Trainer
from tests.disks import full_disk
from tests.elastic import await_members, show_members
from tests.harness import ZEROMQ, Agents, attempt, launch, succeeded
from tests.needs import needs_linux
from tests.training.files import TEXT, saved, write_images

GPT = TEXT_DEFAULTS | {"model": "gpt:8,1,1,16", "batch_size": 4, "eval_every": 10**6}
DIGITS = TrainConfig(model="mlp:8", steps=12, checkpoint_every=4, eval_every=100)


def windows_seen(config):
    trainer = Trainer(config)
    task, steps = trainer.task, range(trainer.total)
    seen = {k for step in steps for k in task.corpus._order.training(*task.position(step))}
    return task.has_own_data, len(seen) / task.examples


def images_seen(config):
    trainer = Trainer(config)
    return len(trainer.task.shard) / trainer.task.examples


def fill_up(rank, config, is_full, from_the_start=False):
    with full_disk(is_full and from_the_start):
        trainer = Trainer(config)
    with full_disk(is_full):
        outcome = trainer.run()
    files = sorted(
        path.name for path in config.out.rglob("*") if path.suffix in (".pt", ".partial")
    )
    return outcome.accuracy, outcome.unexported, files


def stop_on_full_disks(config):
    trainer = Trainer(config)
    trainer.optimizer.request_stop()
    with full_disk():
        trainer.run()


@forgiving_a_full_disk()  # as the command does; pytest captures into a file
def run_all(rank, root):
    def text(*names):
        return TrainConfig(**GPT, text=str(root / names[rank]), epochs=1, out=root / "unused")

    def images(*names, **flags):
        return replace(DIGITS, data_dir=str(root / names[rank]), out=root / "unused", **flags)

    own = replace(DIGITS, out=root / f"disk-{rank}")
    return {
        "one text": windows_seen(text("ours", "copy")),
        "equal sizes": windows_seen(text("ours", "other")),
        "unequal sizes": windows_seen(text("ours", "long")),
        "one folder": images_seen(images("x", "x")),
        "two folders": images_seen(images("x", "y")),
        "skewed": attempt(images_seen, images("x", "y", dirichlet=1.0)),
        "one disk": fill_up(rank, own, rank == 1, from_the_start=True),
        "resumed": Trainer(replace(own, resume=True)).optimizer.steps,
        "all disks": attempt(fill_up, rank, replace(own, out=root / "full"), True),
        "at the start": attempt(fill_up, rank, replace(own, out=root / "never"), True, True),
        "at a stop": attempt(stop_on_full_disks, replace(own, out=root / "stop")),
    }


def write_texts(root):
    text = TEXT.encode("ascii", "ignore")[:1400]
    for name, data in {"ours": text, "copy": text, "other": text.upper(), "long": 3 * text}.items():
        saved(root, data, name)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    write_texts(root := tmp_path_factory.mktemp("hosts"))
    write_images(root / "x", {"red": 10, "blue": 10})
    write_images(root / "y", {"red": 10, "blue": 10})
    for path in (root / "y/red").iterdir():
        path.write_bytes(next((root / "y/blue").iterdir()).read_bytes())
    return launch(run_all, 2, root)


def test_hosts_divide_equal_data_and_each_trains_on_all_of_other_data(results):
    for each in results:
        assert each["one text"] == (False, pytest.approx(0.5, abs=0.02))
        for case in ("equal sizes", "unequal sizes"):  # an epoch has only whole batches
            assert each[case] == (True, pytest.approx(1, abs=0.03))
        assert (each["one folder"], each["two folders"]) == (0.5, 1)
        assert each["skewed"].failed(actc.MismatchError, "another data set to divide")


def test_a_host_with_a_full_disk_trains_to_the_end_and_the_other_has_the_model(results):
    (score, problem, files), (same, other_problem, none) = (each["one disk"] for each in results)
    assert score == same > 0.2 and (problem, files, none) == ("", ["model.pt"], [])
    assert "Agents [0] have it" in other_problem
    assert [each["resumed"] for each in results] == [12, 12]


def test_what_reaches_no_disk_is_an_error(results):
    for each in results:
        assert each["all disks"].failed(actc.CheckpointError, "No agent could write the model")
        assert each["at the start"].failed(ValueError, "No agent can write")
        assert each["at a stop"].failed(actc.CheckpointError, "is not saved", "no checkpoint")


@needs_linux
def test_a_log_on_a_full_disk_raises_nothing():
    with contextlib.suppress(OSError), open("/dev/full", "w") as log:  # noqa: PTH123
        printed = False
        with contextlib.redirect_stdout(log), forgiving_a_full_disk():
            print("lost", flush=True)
            printed = sys.stdout.encoding == log.encoding
    assert printed


class Answers:
    """Plays an optimizer of agent 0, whose gathers return these answers of agent 1 in turn."""

    def __init__(self, *turns):
        self.communicator, self.is_late, self.turns = self, False, list(turns)

    @property
    def members(self):
        return self.turns[0][0]

    def gather(self, value):
        _, theirs = self.turns.pop(0)
        self.counted = value[-1]
        return {0: value} | ({1: theirs} if theirs else {})


def test_an_evaluation_counts_each_example_once_whoever_is_lost(tmp_path):
    write_texts(tmp_path)
    task = TextTask(TrainConfig(**GPT, text=str(tmp_path / "long")), 0, 3)
    task.held_out_digests = dict.fromkeys(range(3), "same")
    whole = task.score(alone := Answers(([0], None)))
    assert alone.counted == task.corpus.held_out
    lost_meanwhile = ([0, 1], None)
    divided_otherwise = ([0, 1], [[0, 1, 2], "same", 1e6, 5])
    for first in (lost_meanwhile, divided_otherwise):
        assert task.score(Answers(first, ([0], None))) == whole
    task.held_out_digests[1] = "other"
    assert task.score(Answers(([0, 1], [[0, 1], "other", 10.0, 5]))) == (whole + 2) / 2


def member(rank, root, name="ours", flags=None):
    (home := root / f"host-{rank}").mkdir(exist_ok=True)
    os.chdir(home)
    options = {"on_failure": "continue", "timeout": 60}
    usual = GPT | {"text": str(root / name), "steps": 10**6, "checkpoint_every": 10**6}
    trainer = Trainer(TrainConfig(**usual | (flags or {}), actc=options))
    optimizer, backward, taken = trainer.optimizer, trainer.task.backward, {}

    def noting(step, size):
        taken[step] = trainer.task.agents, trainer.task.has_own_data, trainer.task.position(step)[0]
        if step % 3 == 0:
            show_members(root, optimizer)
        if (root / "stop").exists():
            trainer._signal = 15
            optimizer.request_stop()
        return backward(step, size)

    trainer.task.backward = noting
    trainer.run()
    return taken, trainer.folder.name


def test_newcomers_get_the_jobs_recipe_and_all_hosts_divide_the_data_alike(tmp_path):
    write_texts(tmp_path)
    (earlier := tmp_path / "host-2/runs/text-gpt-8-1-1-16-1").mkdir(parents=True)
    Trainer(TrainConfig(**GPT, text=str(tmp_path / "other"), steps=2, out=earlier)).run()
    before = torch.load(earlier / "model.pt", weights_only=True)
    with Agents(member, 2, tmp_path, environment=ZEROMQ) as agents:
        await_members(tmp_path, [0, 1])
        for odd, words in (({"lr": 0.5}, "another --lr"), ({"steps": 9}, "1000000 steps")):
            agents.start(2, tmp_path, "copy", odd)
            assert agents.result(2).matches(actc.MismatchError, words)
        agents.start(2, tmp_path, "copy", {"steps": None})
        await_members(tmp_path, [0, 1, 2])
        await_members(tmp_path, [0, 1, 2])
        agents.start(3, tmp_path, "other")
        await_members(tmp_path, [0, 1, 2, 3])
        (tmp_path / "stop").touch()
        taken, folders = zip(*succeeded(agents.results(range(4))), strict=True)
    shared = [step for step in taken[2] if all(t[step][:2] == (3, False) for t in taken[:3])]
    starts = sorted(each[step][2] for step in shared for each in taken[:3])
    assert starts and starts == list(range(starts[0], starts[-1] + 1, 4))
    last_of_two = max(step for step, (count, *_) in taken[0].items() if count == 2)
    assert 0 < taken[0][last_of_two + 1][2] - taken[0][last_of_two][2] <= 12 + 4
    assert {each[max(each)][:2] for each in taken} == {(4, True)}
    assert [name[-1] for name in folders] == ["1", "1", "2", "1"]
    torch.testing.assert_close(torch.load(earlier / "model.pt", weights_only=True), before)
    assert (earlier / "checkpoints/step-000000002/agent-0.ckpt").exists()
