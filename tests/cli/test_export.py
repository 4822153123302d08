"""`actc export` and `actc sample` take the model from a checkpoint."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import actc_torch as actc
from actc_torch.cli import main
from actc_torch.optim.checkpoint.contents import Contents
from actc_torch.training.config import TrainConfig
from actc_torch.training.trainer import Trainer
from tests.harness import flat, launch

FIXTURES = Path(__file__).parents[1] / "fixtures"


def copy_of(name, tmp_path):
    return shutil.copytree(FIXTURES / name, tmp_path / name)


@pytest.mark.parametrize("has_places", [True, False], ids=["format 3", "format 1"])
def test_a_paused_gpt_gives_its_shared_model(tmp_path, capsys, has_places):
    run = copy_of("checkpoint-format-3", tmp_path)
    expected = torch.tensor(json.loads((run / "expected.json").read_text())).double()
    for path in run.glob("checkpoints/*/*.ckpt") if not has_places else ():
        contents = Contents.read(path)
        contents.places, _ = None, contents.extra.pop("model")
        contents.write(path)
    assert main(["export", str(run)]) == main(["sample", str(run), "--length", "5"]) == 0
    assert "Wrote the model of step 12" in capsys.readouterr().out
    for folder in (run, run / "model-12"):
        assert torch.equal(flat(actc.load_run(folder)), expected)


def test_bad_requests_name_the_fix_and_leave_nothing(tmp_path, capsys):
    run = copy_of("checkpoint-format-3", tmp_path)
    (taken := tmp_path / "taken").mkdir()
    (taken / "notes").touch()
    cases = {
        "It has: 12": [run, "--step", "5"],
        "holds no checkpoint": [taken],
        "give another --out": [run, "--out", taken],
        "of another model": [run, "--model", "gpt:32,1,2,8"],
    }
    for words, arguments in cases.items():
        assert main(["export", *map(str, arguments)]) == 1 and words in capsys.readouterr().err
    assert sorted(path.name for path in run.iterdir()) == ["checkpoints", "expected.json"]


def test_a_stored_fine_tune_exports_what_its_end_wrote(tmp_path, caplog):
    stored = copy_of("fine-tune-format-1", tmp_path)
    words = ["export", str(stored / "run")]
    assert main([*words, "--out", str(tmp_path / "bare")]) == 0 and "--model" in caplog.text
    assert main([*words, "--model", str(stored / "base")]) == 0
    for name in ("model.safetensors", "adapter/adapter_model.safetensors"):
        found, final = (load_file(stored / folder / name) for folder in ("run/model-8", "run"))
        torch.testing.assert_close(found, final)


def test_a_classifier_exports_any_of_its_checkpoints_and_a_longer_run_shows_its_newest(tmp_path):
    config = TrainConfig(model="mlp:8", steps=8, checkpoint_every=4, out=tmp_path, resume=True)
    Trainer(config).run()
    final = actc.load_run(tmp_path)
    for step in ("4", "8"):
        assert main(["export", str(tmp_path), "--step", step]) == 0
    early, late = (actc.load_run(tmp_path / name) for name in ("model-4", "model-8"))
    assert torch.equal(flat(late.model), flat(final.model)) and late.classes == final.classes
    assert not torch.equal(flat(early.model), flat(final.model))
    config.steps, config.checkpoint_every = 16, 12
    (longer := Trainer(config))._export = lambda: None
    longer.run()
    shutil.rmtree(tmp_path / "checkpoints/step-000000016")
    assert not torch.equal(flat(actc.load_run(tmp_path).model), flat(final.model))


def save_a_script(rank, folder):
    """Its model has tied, frozen, complex, narrow and wide tensors, and buffers."""
    found = {}
    for name, options in {"shared": {"cycle": 4}, "rounds": {}}.items():
        torch.manual_seed(0)
        model = nn.ModuleList([nn.Linear(4, 4) for _ in range(5)] + [nn.BatchNorm1d(4)])
        model[1].weight, model[2].bias.requires_grad = model[0].weight, False
        model[3].double(), model[4].bfloat16()
        model.phase = nn.Parameter(torch.ones(3, dtype=torch.cfloat))
        inner = torch.optim.SGD(model.parameters(), 0.1)
        optimizer = actc.wrap(inner, model, overhead=None, **options)
        torch.manual_seed(rank)
        for _ in range(11):
            for each in filter(lambda p: p.requires_grad, model.parameters()):
                each.grad = torch.randn_like(each)
            optimizer.step()
        actc.save_checkpoint(folder / name, model, optimizer)
        with optimizer.shared_model(model, latest=False):  # under rounds, its own weights
            found[name] = {key: value.clone() for key, value in model.state_dict().items()}
        optimizer.close()
    return found


def test_a_scripts_checkpoint_gives_the_shared_model_or_else_the_mean(tmp_path):
    first, second = launch(save_a_script, 2, tmp_path)
    for name, own in first.items():
        expected = {k: ((x + second[name][k]) / 2).to(x.dtype) for k, x in own.items()}
        assert main(["export", str(tmp_path / name)]) == 0
        found = torch.load(tmp_path / name / "model-11/model.pt", weights_only=True)
        torch.testing.assert_close(dict(found), expected)
