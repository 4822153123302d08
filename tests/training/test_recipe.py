"""A run keeps its recipe, on every host and at a resume."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import actc_torch as actc
from actc_torch.training.config import TEXT_DEFAULTS, TrainConfig
from actc_torch.training.trainer import Trainer
from tests.harness import attempt, launch
from tests.training.files import TEXT, saved

#: Step 20 of 44, which three agents saved with these flags before checkpoints had a recipe.
OLD_RUN = Path(__file__).parents[1] / "fixtures" / "run-without-recipe"
FLAGS = {"model": "mlp:8", "epochs": 6, "checkpoint_every": 20, "eval_every": 100}
ODD_FLAGS = {
    "another --lr than the job: 0.5, against 0.05": {"lr": 0.5},
    "another --optimizer than the job: adam": {"optimizer": "adam"},
    "another --weight-decay than the job: 0.1": {"weight_decay": 0.1},
    "another --momentum than the job: 0.0": {"momentum": 0.0},
    "seed: 0 on ranks [0], 1 on": {"seed": 1},
    "another --dirichlet than the job: 0.5": {"dirichlet": 0.5},
    "another --batch-size times --accumulate than the job: 128": {"accumulate": 2},
    "another --epochs than the job: 7": {"epochs": 7},
}


def stop_early(config):
    trainer = Trainer(config)
    trainer.optimizer.request_stop()
    return trainer.total, trainer.run().steps, trainer.task.dealt(trainer.optimizer.steps)


def on_two_hosts(rank, folder):
    usual = TrainConfig(**FLAGS, out=folder / "unused")
    found = {
        words: attempt(Trainer, replace(usual, **odd if rank else {}))
        for words, odd in ODD_FLAGS.items()
    }
    found["auto"] = attempt(Trainer, replace(usual, auto=True, lr=0.5 if rank else 0.005))
    small = {"batch_size": 16, "accumulate": 4, "bf16": True} if rank else {}
    found["digits"] = stop_early(replace(usual, out=folder / "digits", **small))
    text = TrainConfig(**TEXT_DEFAULTS, text=str(folder / "a.txt"), out=folder / "text")
    found["heads"] = attempt(Trainer, replace(text, model=f"gpt:16,1,{1 + rank},16"))
    return found | {"text": stop_early(replace(text, model="gpt:16,1,2,16"))}


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    saved(folder := tmp_path_factory.mktemp("recipe"), TEXT.encode(), "a.txt")
    return folder, launch(on_two_hosts, 2, folder)


@pytest.fixture
def resume(started, tmp_path):
    """It goes on alone from what two agents have saved."""
    out = shutil.copytree(started[0] / "digits", tmp_path / "run")
    return lambda **flags: Trainer(TrainConfig(**FLAGS | flags, out=out, resume=True))


def test_a_host_with_another_flag_is_refused_by_all(started):
    for found in started[1]:
        assert all(found[words].failed(actc.MismatchError, words) for words in ODD_FLAGS)
        assert found["auto"].failed(actc.MismatchError, "0.5 on ranks [1]", "the same --optimizer")
        assert found["heads"].failed(actc.MismatchError, "--model than the job: gpt:16,1,2,16")


def test_the_number_of_steps_survives_a_resume_on_fewer_hosts(started, resume):
    total, step, _ = started[1][0]["digits"]
    assert total == 6 * 1438 // 128 == resume().total == resume(epochs=None).total
    trainer = resume(batch_size=32, accumulate=2, checkpoint_every=7)
    assert trainer.optimizer.steps == step and trainer.run().steps == total
    assert trainer.optimizer.param_groups[0]["lr"] == pytest.approx(0.05 / total)


def test_a_text_goes_on_where_the_larger_job_had_come_to(started, tmp_path):
    total, step, dealt = started[1][0]["text"]
    out, flags = shutil.copytree(started[0] / "text", tmp_path / "run"), {"model": "gpt:16,1,2,16"}
    text = str(started[0] / "a.txt")
    trainer = Trainer(TrainConfig(**TEXT_DEFAULTS | flags, text=text, out=out, resume=True))
    assert trainer.total == total and trainer.task.position(step)[0] == dealt == step * 2 * 16


def test_a_run_can_be_lengthened_and_then_keeps_that_length(resume, capsys):
    assert resume(epochs=None, steps=90).total == 90
    assert stop_early(resume(epochs=12).config)[0] == 12 * 1438 // 128 == resume(epochs=None).total
    assert "now has 134 steps, not 67" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags", [{"lr": 0.5}, {"weight_decay": 0.1}, {"momentum": 0.5}, {"seed": 1}, {"batch_size": 8}]
)
def test_a_resume_with_another_flag_is_refused_unless_it_is_meant(resume, flags):
    ((name, value),) = flags.items()
    with pytest.raises(actc.CheckpointError, match=f"now has {value}.*--change-recipe"):
        resume(**flags)
    trainer = resume(**flags, change_recipe=True)
    assert trainer.total == 67
    if name in ("weight_decay", "momentum"):
        assert trainer.optimizer.param_groups[0][name] == value


def test_no_flag_changes_a_runs_optimizer(resume):
    with pytest.raises(actc.CheckpointError, match="--optimizer sgd, and now has adamw"):
        resume(optimizer="adamw", change_recipe=True)


def test_a_run_from_before_recipes_were_stored_resumes_with_its_length(tmp_path):
    config = TrainConfig(**FLAGS, out=shutil.copytree(OLD_RUN, tmp_path / "run"), resume=True)
    with pytest.raises(actc.CheckpointError, match=r"--momentum 0\.9, and now has 0\.5"):
        Trainer(replace(config, momentum=0.5))
    trainer = Trainer(config)
    assert (trainer.optimizer.steps, trainer.total) == (20, 44)
    assert trainer.run().accuracy > 0.7 and not (config.out / "checkpoints/set-aside").exists()
