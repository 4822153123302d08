"""Each host holds the base and computes a step in its own way, and all learn the same."""

from dataclasses import replace

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from actc_torch.cli import main
from actc_torch.errors import MismatchError
from actc_torch.training.config import TrainConfig
from actc_torch.training.finetuning import memory, packing, pretrained
from actc_torch.training.finetuning.memory import Needs, Way
from actc_torch.training.finetuning.task import FineTuningTask
from actc_torch.training.trainer import Trainer
from tests.harness import flat
from tests.integrations.runs import launch
from tests.training.finetuning.models import assistant, user
from tests.training.finetuning.test_trainable import MODELS
from tests.training.finetuning.test_training import configure, load, loss_of
from tests.training.tables import TEXTS, jsonl

pytest.importorskip("bitsandbytes")


# ---- micro-batches

WAYS = {
    1000: ({}, Way(8, False)),
    450: ({}, Way(4, False)),
    350: ({}, Way(3, False)),
    90: ({}, Way(8, True)),
    25: ({}, Way(2, True)),
    5: ({}, Way(1, True)),
    91: ({"gradient_checkpointing": False}, Way(1, False)),
    300: ({"micro_batch": 4}, Way(4, True)),
    301: ({"accumulate": 2}, Way(8, True)),
}


@pytest.mark.parametrize("room", WAYS)
def test_a_host_takes_the_fastest_way_that_fits_and_that_its_flags_allow(room, monkeypatch):
    flags, expected = WAYS[room]
    monkeypatch.setattr(memory, "host_memory", lambda: 10_000 + room)
    monkeypatch.setattr(memory, "_USABLE", 1)
    needs = Needs(10_000, 0, (100, 10), 1)
    config = TrainConfig(batch_size=8, device="cpu", **flags)
    if needs.batch(expected) > room:
        with pytest.raises(ValueError, match="of memory, and this host has"):
            memory.fit(config, needs, 1, False)
    else:
        assert memory.fit(config, needs, 1, False) == expected


def test_a_host_that_runs_out_of_memory_steps_down_and_learns_the_same(tiny, tmp_path, caplog):
    config = configure(tiny, tmp_path, context=16)
    (usual := Trainer(config)).run()
    short = Trainer(replace(config, out=tmp_path / "short"))
    calls = iter(range(10**6))

    def allocate(module, inputs, output):
        """It fails in the second batch of a step too, when some gradients are there already."""
        task, is_training = short.task, torch.is_grad_enabled()
        if (len(output) > 2 or (is_training and next(calls) % 2)) and not task._recomputes:
            torch.empty(2**60)

    short.model.lm_head.register_forward_hook(allocate)
    assert short.run().steps == 8
    assert [line.split("with ")[1] for line in caplog.messages if "out of memory" in line] == [
        "a micro-batch of 2.",
        "a micro-batch of 1.",
        "gradient checkpointing.",
    ]
    torch.testing.assert_close(flat(short.model), flat(usual.model), atol=1e-4, rtol=0)
    assert short.task.tokens == usual.task.tokens


def test_a_host_that_cannot_step_down_says_what_else_would_help(tiny, tmp_path):
    trainer = Trainer(configure(tiny, tmp_path, gradient_checkpointing=False))
    trainer.model.lm_head.register_forward_hook(lambda *_: torch.empty(2**60))
    with pytest.raises(ValueError, match=r"This host is out of memory.*--lora"):
        trainer.run()


# ---- packing


def chats(folder):
    words = " ".join(TEXTS).split()
    rows = [
        {"messages": [user("Go"), assistant(" ".join(words[k : k + 1 + k % 7]))]} for k in range(40)
    ]
    (folder / "mixed.jsonl").write_text(jsonl(rows))
    return str(folder / "mixed.jsonl")


@pytest.mark.parametrize("recomputes", [False, True])
def test_packing_gives_each_example_the_loss_and_the_gradient_that_it_has_alone(
    copy, tmp_path, recomputes
):
    settings = transformers.AutoConfig.from_pretrained(copy, max_position_embeddings=256)
    settings.save_pretrained(copy)
    config = replace(configure(copy, tmp_path), text=chats(tmp_path))
    task = FineTuningTask(replace(config, gradient_checkpointing=recomputes), 0, 1)
    [packed], alone = task._data.batches(range(6), 6), task._data.batches(range(6), 1)
    assert packed.inputs.numel() < 0.9 * task._data.batch(range(6))[0].numel()
    example = (packed.positions == 0).flatten().cumsum(0)
    losses = torch.zeros(len(example) + 1).index_add(0, example, task.token_losses(packed))
    expected = torch.stack([task.token_losses(each).sum() for each in alone])
    torch.testing.assert_close(losses[losses > 0].sort().values, expected.sort().values)
    gradients = [torch.autograd.grad(x.sum(), task.model.parameters()) for x in (losses, expected)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


OTHERS = {
    "gpt2": {"n_embd": 16, "n_layer": 1, "n_head": 2, "vocab_size": 99},
    "bloom": {"hidden_size": 16, "n_layer": 1, "n_head": 2, "vocab_size": 99},
}


@pytest.mark.parametrize("kind", [*MODELS, *OTHERS])
def test_only_a_model_whose_attention_keeps_to_each_example_is_packed(kind):
    settings = transformers.AutoConfig.for_model(kind, **(MODELS | OTHERS)[kind])
    model = transformers.AutoModelForCausalLM.from_config(settings).train()
    leaks = kind == "bloom" or any("mixer" in k or "mamba" in k for k, _ in model.named_modules())
    assert packing.keeps_examples_apart(model) != leaks and model.training


def test_rows_are_even_and_no_longer_than_the_model_reads():
    assert packing.rows_for([90, 10, 40, 45], 1000) == [[0, 3, 2, 1]]
    assert packing.rows_for([90, 10, 40, 45], 100) == [[0], [3, 2, 1]]
    assert packing.rows_for([500] * 4, 10**6) == [[0], [1], [2], [3]]


# ---- the frozen weights


def hold_the_base_in_two_ways(rank, tiny, other, folder):
    (own := folder / str(rank)).mkdir()
    holding = {"load_in_4bit": True, "micro_batch": 1} if rank else {"bf16": True}
    config = configure(tiny, own, "messages.jsonl", lora=4, steps=24, actc={"cycle": 4}, **holding)
    trainer = Trainer(config)
    sent, outcome = trainer.optimizer.stats()["bytes_total"], trainer.run()
    kinds = {type(p).__name__ for p in trainer.model.parameters()}
    losses = [loss_of(load(each).float(), trainer) for each in (tiny, outcome.folder)]
    with pytest.raises(MismatchError, match="another base model"):
        Trainer(replace(config, model=str(other if rank else tiny), out=own / "other"))
    return kinds, sent, losses, load_file(outcome.folder / "model.safetensors")


def test_hosts_hold_one_base_in_4_and_in_16_bits_and_export_one_plain_model(tiny, copy, tmp_path):
    weights = {name: each.clone() for name, each in load_file(copy / "model.safetensors").items()}
    weights["model.layers.1.mlp.up_proj.weight"][5, 5] += 0.01
    save_file(weights, copy / "model.safetensors", {"format": "pt"})
    wide, narrow = launch(hold_the_base_in_two_ways, 2, tiny, copy, tmp_path)
    assert "Params4bit" in narrow[0] and "Params4bit" not in wide[0]
    assert wide[1] < (tiny / "model.safetensors").stat().st_size / 4  # no base has travelled
    assert narrow[2][1] < narrow[2][0] - 0.05
    torch.testing.assert_close(wide[3], narrow[3], atol=0, rtol=0)


def test_a_run_resumes_with_the_base_held_in_another_way_and_with_8_bit_moments(tiny, tmp_path):
    config = configure(tiny, tmp_path, lora=4, optimizer="adamw8bit", resume=True)
    before = Trainer(config).run()
    trainer = Trainer(replace(config, load_in_4bit=True, steps=16))
    assert trainer.optimizer.steps == 8 and "8bit" in type(trainer.optimizer.optimizer).__name__
    assert trainer.run().loss < before.loss
    assert main(["export", str(before.folder)]) == 0
    final, exported = (load_file(before.folder / k / "model.safetensors") for k in ("", "model-16"))
    torch.testing.assert_close(exported, final)


def test_a_model_that_bitsandbytes_has_quantized_takes_adapters(tiny, copy, tmp_path):
    settings = pretrained.load_config("tiny", tiny)
    pretrained.load_model(str(tiny), tiny, settings, torch.float32, True).save_pretrained(copy)
    with pytest.raises(ValueError, match="Add --lora"):
        Trainer(configure(copy, tmp_path))
    outcome = (trainer := Trainer(configure(copy, tmp_path, lora=4, steps=16))).run()
    assert not hasattr((plain := load(outcome.folder)).config, "quantization_config")
    assert loss_of(plain.float(), trainer) == pytest.approx(outcome.loss, abs=0.01)
    assert outcome.loss < trainer.task.untrained_loss - 0.02
