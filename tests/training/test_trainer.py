"""The trainer on several agents: its accuracy, local data and resuming."""

import pytest
import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.training.config import TEXT_DEFAULTS, TrainConfig
from actc_torch.training.task import pick_device
from actc_torch.training.trainer import Trainer
from experiments.methods import Run, Workload
from tests.harness import flat, launch, outcomes
from tests.needs import needs_fashion_mnist
from tests.training.files import TEXT, saved, write_images


def beside_ddp(rank):
    dist.init_process_group("gloo")
    runs = [Run(method, Workload(model="mlp")) for method in ("DDP", "ACTC, defaults")]
    for run in runs:
        run.train(run.workload.steps)
    size = sum(parameter.numel() for parameter in run.model.parameters())
    bits = 8 * run.optimizer.stats()["bytes_sent"] / run.workload.steps / size
    return [run.score() for run in runs], bits


@pytest.mark.quality
@needs_fashion_mnist
def test_the_defaults_match_ddp_on_fashion_mnist_with_4_3_bits():
    (ddp, ours), bits = launch(beside_ddp, 4)[0]
    assert ddp > 85 and ours > ddp - 0.5 and bits <= 4.3


def run_trainer(rank, config):
    return Trainer(config).run().accuracy


def test_each_agent_may_have_its_own_images(tmp_path):
    write_images(tmp_path / "data-0", {"red": 20, "blue": 0})
    write_images(tmp_path / "data-1", {"red": 5, "blue": 10})
    config = TrainConfig(
        data_dir=f"{tmp_path}/data-{{agent}}", image_size=8, steps=30, out=tmp_path / "a"
    )
    assert launch(run_trainer, 2, config) == [1.0, 1.0]
    assert torch.load(tmp_path / "a" / "model.pt", weights_only=True)["5.bias"].shape == (2,)

    (tmp_path / "data-1" / "blue").rename(tmp_path / "data-1" / "navy")
    for failure in outcomes(run_trainer, 2, config):
        assert failure.matches(actc.MismatchError, "['blue', 'navy']")


def on_a_budget(rank, folder):
    config = TrainConfig(model="cnn", steps=40, auto=True, out=folder, actc={"bit_budget": 0.5})
    trainer = Trainer(config)
    outcome = trainer.run()
    with trainer.optimizer.shared_model(trainer.model):
        shared = flat(trainer.model)
    trainer.model.load_state_dict(torch.load(folder / "model.pt", weights_only=True))
    other_bytes = outcome.stats["bytes_total"] - outcome.stats["bytes_sent"]
    return outcome.accuracy, shared, flat(trainer.model), other_bytes / (4 * len(shared))


def test_it_evaluates_and_exports_the_shared_model_and_sends_no_copy(tmp_path):
    for accuracy, shared, exported, copies in launch(on_a_budget, 2, tmp_path):
        assert (
            accuracy > 0.8 and torch.equal(shared, exported) and copies < 1
        )  # reports and BatchNorm


def test_a_mac_trains_on_its_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert pick_device("auto").type == "mps"
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(ValueError, match="--device cpu"):
        pick_device("mps")


def train_on(rank, folder, name):
    text = str(folder / name.format(rank))
    config = TrainConfig(**TEXT_DEFAULTS, text=text, auto=True, steps=12, out=folder / "run")
    config.checkpoint_every, config.resume, config.actc = 5, True, {"overhead": None}
    return Trainer(config).run().loss


def test_a_run_on_text_resumes_exactly(tmp_path):
    saved(tmp_path, TEXT.encode(), "0.txt")
    unbroken = launch(train_on, 2, tmp_path, "0.txt")
    for file in tmp_path.glob("run/checkpoints/step-*12/*"):
        file.unlink()
    assert launch(train_on, 2, tmp_path, "0.txt") == unbroken
