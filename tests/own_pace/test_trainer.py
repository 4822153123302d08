"""`actc train --auto` on several hosts."""

import os
import signal
import time

import pytest
import torch

from actc_torch.training.config import TEXT_DEFAULTS, TrainConfig
from actc_torch.training.trainer import Trainer, _takes_its_own_pace
from tests.harness import launch

TEXT = "".join(f"{k} bottles stand on the wall.\n" for k in range(100))
HOSTS = {"LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}


@pytest.mark.parametrize(
    ("given", "agents_here", "is_own"),
    [
        ({}, 1, True),
        ({"cycle": 8}, 1, True),
        ({"on_failure": "continue", "compressor": "eden:2"}, 1, True),
        ({}, 2, False),
        ({"bit_budget": 0.1}, 1, False),
        ({"on_failure": "raise"}, 1, False),
        ({"pace": "common"}, 1, False),
        ({"local_steps": 4}, 1, False),
        ({"topology": "ring"}, 1, False),
    ],
)
def test_the_own_pace_is_the_default_on_several_hosts(monkeypatch, given, agents_here, is_own):
    for name, value in {"RANK": 0, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": agents_here}.items():
        monkeypatch.setenv(name, str(value))
    assert _takes_its_own_pace(given) == is_own


class Watched(Trainer):
    """Agent 1 is slower. It notes each step's place in the data, and the job's count after it."""

    leaves_at = None

    def _step(self, progress):
        time.sleep(0.03 * self.optimizer.rank)
        super()._step(progress)
        self.places.append(self.task.drawn)
        self.clock.append(self.optimizer.steps)
        if self.leaves_at and self.clock[-1] >= self.leaves_at and not self._signal:
            os.kill(os.getpid(), signal.SIGTERM)


def run(rank, folder, steps, leaves_at=None, **actc):
    config = TrainConfig(
        **TEXT_DEFAULTS | {"model": "gpt:16,1,2,16", "batch_size": 4},
        text=str(folder / "text.txt"), out=folder / str(rank), steps=steps, auto=True, resume=True,
        actc={"cycle": 4, "delay": 1, **actc},
    )  # fmt: skip
    trainer = Watched(config)
    trainer.places, trainer.clock, trainer.leaves_at = [], [], leaves_at
    first, outcome = trainer.optimizer.steps, trainer.run()
    return first, outcome, trainer.places, trainer.optimizer.options.pace, trainer.clock


def train_stop_and_resume(rank, folder):
    common = run(rank, folder, 60, 10, pace="common")
    left = run(rank, folder, 60, 25 if rank else 45)
    ended = run(rank, folder, 60)
    return common, left, ended, torch.load(folder / str(rank) / "model.pt", weights_only=True)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("hosts")).joinpath("text.txt").write_text(TEXT * 20)
    return launch(train_stop_and_resume, 2, folder, environment=HOSTS)


def test_a_run_of_the_common_pace_goes_on_at_the_own_and_a_signal_stops_one_host(results):
    for rank, (common, (first, outcome, _, pace, clock), *_) in enumerate(results):
        assert (common[3], pace) == ("common", "own") and first == common[1].steps
        assert outcome.stopped_by == signal.SIGTERM and outcome.loss is None
        assert [step for step in clock if step >= (25 if rank else 45)] == [outcome.steps]


def test_hosts_that_stopped_at_different_steps_end_with_one_model(results):
    (*_, (_, first, *_), weights), (*_, (_, second, *_), others) = results
    assert first.steps == second.steps == 60 and first.loss == second.loss < 4
    assert all(torch.equal(weights[name], others[name]) for name in weights)


def test_no_batch_is_trained_on_twice_and_the_fast_host_takes_more(results):
    fast, slow = ([*left[2], *ended[2]] for _, left, ended, _ in results)
    assert len({*fast, *slow}) == len(fast) + len(slow) and len(fast) > len(slow)
    assert min(fast + slow) == 8 * results[0][0][1].steps
