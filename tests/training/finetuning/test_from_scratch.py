"""Pretraining an architecture of Transformers from its configuration."""

import argparse
import itertools
from pathlib import Path

import pytest
import torch

import actc_torch as actc
from actc_torch.cli import main, train
from actc_torch.cluster.copying import digest
from actc_torch.inner.traits import find_traits
from actc_torch.training import gpt
from actc_torch.training.finetuning import preparation
from actc_torch.training.finetuning.scratch import PortableRandomness
from actc_torch.training.muon import MuonWithAdamW
from actc_torch.training.trainer import Trainer
from tests.harness import flat
from tests.training.finetuning.test_training import load
from tests.training.tables import TEXTS


@pytest.fixture
def configure(copy, tmp_path):
    """As the command line does, for a folder without weights."""
    (copy / "model.safetensors").unlink()
    (text := tmp_path / "a.txt").write_text("\n".join(TEXTS * 5))

    def parse(*words):
        train.add_arguments(parser := argparse.ArgumentParser())
        usual = ["--model", copy, "--text", text, "--from-scratch", "--out", tmp_path / "run"]
        return train._config(parser.parse_args([*map(str, usual), *words]))

    return parse


def test_it_has_the_defaults_of_a_pretraining(configure):
    trainer = Trainer(configure())
    group, size = trainer.optimizer.param_groups[0], len(flat(trainer.model))
    assert (group["lr"], group["betas"], group["weight_decay"]) == (0.4 / 32, (0.9, 0.95), 0.1)
    assert trainer.total == -(-20 * size // (16 * 64))


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_it_trains_on_so_many_tokens_and_goes_on_to_more(configure, optimizer):
    first = Trainer(configure("--tokens", "10k", "--optimizer", optimizer))
    early = first.run()
    assert first.total == 10 and early.loss < 5.5  # chance is 6.0
    longer = Trainer(configure("--tokens", "20k", "--optimizer", optimizer, "--resume"))
    assert (longer.optimizer.steps, longer.total) == (10, 20) and longer.run().loss < early.loss
    assert main(["export", str(early.folder)]) == 0
    for folder in (early.folder, early.folder / "model-20"):
        assert torch.equal(flat(load(folder)), flat(longer.model))


def test_a_folder_without_weights_is_told_of_the_flag(configure):
    (config := configure()).from_scratch = False
    with pytest.raises(ValueError, match="add --from-scratch"):
        Trainer(config)


def test_the_first_weights_are_the_same_bits_on_every_processor(configure, monkeypatch):
    with PortableRandomness(0):
        normal, uniform = torch.empty(500, 500).normal_(1, 0.02), torch.empty(9999).uniform_(-2, 2)
    assert (digest(normal), digest(uniform)) == (2338659024, 1487042734)
    assert [normal.mean(), normal.std()] == pytest.approx([1, 0.02], rel=0.01)
    assert -2 <= uniform.min() < -1.99 < 1.99 < uniform.max() <= 2
    usual, other_seed = (flat(Trainer(configure("--seed", seed)).model) for seed in "01")
    monkeypatch.setattr(torch, "manual_seed", lambda seed: None)  # torch's numbers play no part
    assert torch.equal(flat(Trainer(configure()).model), usual)
    assert not torch.equal(usual, other_seed)


def test_a_data_set_of_the_hub_is_read_only_as_far_as_the_run_needs(configure, monkeypatch):
    import datasets

    def endless():
        yield from ({"text": text} for text in itertools.cycle(TEXTS))

    def load_dataset(name, config, streaming):
        assert (name, streaming) == ("someone/web", True)
        return {"train": datasets.IterableDataset.from_generator(endless)}

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    monkeypatch.setattr(preparation, "_ALWAYS_READ", 0)
    with pytest.warns(RuntimeWarning, match="needs only the first 10,6"):
        trainer = Trainer(configure("--tokens", "10k", "--text", "someone/web"))
    assert trainer.run().steps == 10 and not Path("someone").exists()


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch 2.9 has the first")
def test_muon_steps_as_torchs_two_optimizers_do_and_wrap_knows_both_parts():
    ours, theirs = (torch.manual_seed(0) and gpt.GPT(gpt.parse_size("gpt:16,1,2,8")) for _ in "ab")
    start = flat(ours)
    one = MuonWithAdamW(ours, [{"params": list(ours.parameters())}], 0.01, (0.9, 0.95), 0.1)
    hidden = [p for name, p in theirs.named_parameters() if p.dim() > 1 and "blocks" in name]
    rest = [p for p in theirs.parameters() if all(p is not each for each in hidden)]
    two = [
        torch.optim.Muon(hidden, 0.01, 0.1, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(rest, 0.01, (0.9, 0.95), weight_decay=0.1),
    ]
    for _ in range(5):
        for own, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            own.grad = other.grad = torch.randn_like(own)
        for optimizer in (one, *two):
            optimizer.step()
    assert (flat(ours) - flat(theirs)).norm() < 0.02 * (flat(theirs) - start).norm()
    traits = find_traits(actc.wrap(one, ours).optimizer)
    for group in one.param_groups:
        found = traits[id(group["params"][0])]
        assert found.scalable and found.decoupled_decay
        assert (bool(found.momentum), not found.second_moment) == (group["is_muon"],) * 2
