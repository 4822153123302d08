"""The trainer fine-tunes a tiny model, and Transformers loads the result."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import actc_torch as actc
from actc_torch.cli import main
from actc_torch.training.config import TrainConfig
from actc_torch.training.trainer import Trainer
from tests.commands import await_checkpoint, descendants, read_until, run, started, warm
from tests.harness import wait_until
from tests.integrations.runs import IMPORTED, launch
from tests.needs import needs_linux
from tests.training import tables
from tests.training.files import saved
from tests.training.finetuning.models import assistant, user
from tests.training.finetuning.test_tokens import CHAT_ML
from tests.training.tables import SAVED_CHATS, SAVED_TEXTS, TEXTS, jsonl

TABLES = ["plain.jsonl", "german-excel.csv", "plain.parquet"]
CHATS = ["messages.jsonl", "pairs.csv", "messages.parquet"]


def configure(model, folder, name="plain.jsonl", **settings):
    data = (SAVED_TEXTS | SAVED_CHATS | {"a.txt": "\n".join(TEXTS).encode()})[name]
    usual = {"optimizer": "adamw", "lr": 0.01, "batch_size": 4, "steps": 8, "auto": True}
    usual |= {"eval_every": 100, "checkpoint_every": 4, "out": folder / f"run-{name}"}
    return TrainConfig(model=str(model), text=str(saved(folder, data, name)), **usual | settings)


def load(folder):
    import transformers

    return transformers.AutoModelForCausalLM.from_pretrained(folder)


def loss_of(model, trainer):
    """By Transformers' own loss, which shifts the labels itself."""
    data = trainer.task._data
    inputs, targets = data.batch(data.order.validation(999))
    pad = torch.nn.functional.pad
    return model(pad(inputs, (0, 1)), labels=pad(targets, (1, 0), value=-100)).loss.item()


@pytest.mark.filterwarnings("ignore:1 file")
@pytest.mark.parametrize("lora", [None, 4])
@pytest.mark.parametrize("names", [["a.txt"], TABLES, CHATS], ids=["text", "tables", "chats"])
def test_each_format_gives_the_same_model_which_from_pretrained_loads(tiny, tmp_path, names, lora):
    results = []
    for name in names[: 1 if lora else None]:  # the adapters see only the tokens
        outcome = (trainer := Trainer(configure(tiny, tmp_path, name, lora=lora))).run()
        results.append(load_file(outcome.folder / "model.safetensors"))
        torch.testing.assert_close(results[-1], results[0], rtol=0, atol=0)
    assert loss_of(load(outcome.folder), trainer) == pytest.approx(outcome.loss, rel=1e-5)
    assert outcome.loss < loss_of(load(tiny), trainer) - 0.03
    if lora:
        assert loss_of(load(outcome.folder / "adapter"), trainer) == pytest.approx(
            outcome.loss, 1e-5
        )


def test_a_base_model_learns_to_stop_under_a_template_that_ends_otherwise(copy, tmp_path, capsys):
    import transformers

    tokenizer, model = transformers.AutoTokenizer.from_pretrained(copy), load(copy)
    tokenizer.add_tokens(["<|im_end|>"], special_tokens=True)
    tokenizer.chat_template = CHAT_ML.replace("<end>", "<|im_end|>\n")
    model.resize_token_embeddings(len(tokenizer))
    model.save_pretrained(copy), tokenizer.save_pretrained(copy)
    chats = jsonl([chat[0], assistant("Ahoy.")] for chat in tables.CHATS).encode()
    config = replace(
        configure(copy, tmp_path, steps=40), text=str(saved(tmp_path, chats, "a.json"))
    )
    folder = Trainer(config).run().folder
    assert main(["sample", str(folder), "--chat", "--prompt", "Who?", "--temperature", "0"]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == "Ahoy."
    tokenizer, model = transformers.AutoTokenizer.from_pretrained(folder), load(folder)
    prompt = tokenizer.apply_chat_template(
        [user("Who?")], add_generation_prompt=True, return_tensors="pt"
    )
    written = model.generate(**prompt, max_new_tokens=30)[0, prompt["input_ids"].shape[1] :]
    assert tokenizer.decode(written) == "Ahoy.<end>"
    assert model.generation_config.eos_token_id == [0, 400]


@pytest.mark.parametrize("kind", ["tiny", "gpt:16,1,2,16", "mlp:8"])
def test_accumulating_and_recomputing_change_no_gradient(tiny, tmp_path, kind):
    def gradients(**settings):
        if kind == "tiny":  # its chats have unequal numbers of answer tokens
            config = configure(tiny, tmp_path, "messages.jsonl")
        else:
            config = configure(kind, tmp_path)
        config = replace(config, text=None if kind == "mlp:8" else config.text, **settings)
        task = Trainer(config).task
        return task.backward(1, 12), [p.grad for p in task.model.parameters()]

    whole = gradients(batch_size=12)
    torch.testing.assert_close(gradients(accumulate=3, gradient_checkpointing=True), whole)
    rounded = gradients(batch_size=12, bf16=True)
    torch.testing.assert_close(rounded, whole, atol=0.02, rtol=0.05)
    assert not torch.equal(rounded[1][-1], whole[1][-1])


def test_a_lora_checkpoint_is_small_and_refuses_another_base(copy, tmp_path):
    config = configure(copy, tmp_path, lora=1, bf16=True, gradient_checkpointing=True, resume=True)
    unbroken = Trainer(config).run().loss
    shutil.rmtree(config.out / "checkpoints/step-000000008")
    (file,) = config.out.glob("checkpoints/*/*.ckpt")
    assert file.stat().st_size < (copy / "model.safetensors").stat().st_size / 2
    assert Trainer(config).run().loss == unbroken
    weights = {name: 2 * each for name, each in load_file(copy / "model.safetensors").items()}
    save_file(weights, copy / "model.safetensors")
    with pytest.raises(actc.CheckpointError, match="adapted other weights"):
        Trainer(config)
    with pytest.raises(ValueError, match=r"config\.json would be overwritten"):
        Trainer(replace(config, out=copy))


def test_a_folder_of_release_0_1_loads_and_resumes(tmp_path, monkeypatch):
    stored = Path(__file__).parents[2] / "fixtures/fine-tune-format-1"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "stored"))
    merged = actc.load_run("run").model.state_dict()
    shutil.rmtree("run/checkpoints/step-000000008")
    trainer = Trainer(configure("base", tmp_path, lora=1, out=Path("run"), resume=True))
    assert trainer.optimizer.steps == 4 and trainer.run().loss == pytest.approx(5.56084, abs=1e-4)
    torch.testing.assert_close(load("run").state_dict(), merged, atol=1e-4, rtol=0)


def train_two(rank, configs, cache):
    os.environ["XDG_CACHE_HOME"], found = str(cache), []
    for pair in configs:
        try:
            trainer = Trainer(pair[rank])
            found.append((trainer.task.has_own_data, trainer.total, trainer.run().loss))
        except actc.MismatchError as error:
            found.append(str(error))
    return found


def test_agents_find_out_whether_they_share_their_data_and_their_tokenizer(tiny, copy, tmp_path):
    def pair(index, *names, other=tiny, **settings):
        settings |= {"steps": None, "epochs": 1, "actc": {"bit_budget": 1}}
        return [
            configure(model, tmp_path, name, out=tmp_path / f"{index}-{rank}", **settings)
            for rank, (model, name) in enumerate(zip([tiny, other], names, strict=True))
        ]

    for file in copy.glob("tokenizer*.json"):
        file.write_text(file.read_text().replace("<end>", "<fin>"))
    configs = [
        pair(0, "messages.jsonl", "pairs.csv"),
        pair(1, "messages.jsonl", "plain.jsonl", lora=2),
        pair(2, "pairs.csv", "pairs.csv", other=copy),
    ]
    first, second = launch(train_two, 2, configs, tmp_path / "cache")
    assert first == second and first[0][:2] == (False, 38 // 8) and first[1][0]
    assert "Agent 1 has another tokenizer" in first[2]
    templates = [(tmp_path / f"1-{rank}/chat_template.jinja").read_text() for rank in (0, 1)]
    assert templates[0] == templates[1]  # though only one of them had chats
    for index in (0, 1):
        both = [load_file(tmp_path / f"{index}-{rank}/model.safetensors") for rank in (0, 1)]
        torch.testing.assert_close(*both, rtol=0, atol=0)


def with_cache(folder):
    return warm(*IMPORTED) | {"XDG_CACHE_HOME": str(folder / "cache")}


def test_the_command_charts_and_saves_a_model_that_answers(tiny, tmp_path, capsys):
    saved(tmp_path, SAVED_CHATS["messages.jsonl"], "a.jsonl")
    job = ["--model", tiny, "--text", "a.jsonl", "--auto", "--agents", 2, "--lr", 0.02]
    job += ["--steps", 60, "--eval-every", 25, "--save-every", 40]
    done = run("actc", "train", *job, cwd=tmp_path, env=with_cache(tmp_path))
    assert "nats per token" in done.stdout and re.search(r"lr=.*norm=.*tokens/s=", done.stderr)
    folder, *flags = done.stdout.partition("actc sample ")[2].splitlines()[0].split()
    events = EventAccumulator(str(tmp_path / folder / "tensorboard/agent-0")).Reload()
    assert [event.step for event in events.Scalars("validation/loss")] == [25, 50, 60]
    assert [int(p.name[5:]) for p in sorted(tmp_path.glob("runs/*/checkpoints/step-*"))] == [40, 60]
    rates = {event.step: event.value for event in events.Scalars("train/learning_rate")}
    assert rates[10] == pytest.approx(0.02 * 51 / 54)
    assert events.Scalars("train/gradient_norm") and events.Scalars("train/tokens_per_second")

    def sample(*more):
        assert main(["sample", str(tmp_path / folder), *flags[:2], "What is 3 plus 3?", *more]) == 0
        return capsys.readouterr().out

    greedy, hot = sample("--temperature", "0"), ["--temperature", "9"]
    assert re.fullmatch(r"It is \d+, I think\.\n", greedy) and sample(*hot) != greedy
    assert sample(*hot, "--top-k", "1") == sample(*hot, "--top-p", "0.001") == greedy
    assert actc.load_run(tmp_path / folder).model.config.model_type == "llama"


@needs_linux
def test_an_agent_that_returns_with_its_own_data_learns_the_number_of_steps(tiny, tmp_path):
    saved(tmp_path, SAVED_TEXTS["plain.jsonl"], "0.jsonl")
    saved(tmp_path, SAVED_CHATS["messages.jsonl"], "1.jsonl")
    job = ["--model", tiny, "--text", "{agent}.jsonl", "--bit-budget", 1, "--agents", 2]
    job += ["--epochs", 10**4, "--save-every", 20, "--on-failure", "continue", "--timeout", 20]
    with started(["actc", "train", *job], with_cache(tmp_path), cwd=tmp_path) as process:
        await_checkpoint(tmp_path)
        descendants(process)[0].kill()  # agent 0, which shows the progress bar
        output = read_until(process, "rejoined")
        wait_until(lambda: len(list(tmp_path.glob("runs/*/tensorboard/agent-0/*"))) == 2)
        process.terminate()
        output += process.stdout.read()
    totals = re.findall(r"0\.jsonl: .*? (\d+)/(\d+) ", output)
    assert len({total for _, total in totals}) == 1 and int(totals[-1][0]) > 40, output


def fine_tune_on_own_data(rank, tiny, folder):
    (own := folder / str(rank)).mkdir()
    config = configure(tiny, own, "a.txt" if rank else "messages.jsonl", lora=4, steps=12)
    trainer = Trainer(replace(config, actc={"cycle": 4}, local_data=True))
    untrained, outcome = loss_of(load(tiny), trainer), trainer.run()
    assert main(["export", str(outcome.folder)]) == 0
    return outcome.gains, untrained, loss_of(load(outcome.folder), trainer), outcome.folder


def test_each_member_sees_the_loss_on_its_own_data_beside_the_untrained_models(tiny, tmp_path):
    results = launch(fine_tune_on_own_data, 2, tiny, tmp_path)
    expected = [
        (f"agent {rank}", pytest.approx(before, abs=1e-4), pytest.approx(after, abs=1e-4))
        for rank, (_, before, after, _) in enumerate(results)
    ]
    assert results[0][0] == results[1][0] == expected
    for *_, folder in results:  # the last checkpoint lacks only the turn that was in flight
        for name in ("chat_template.jinja", "generation_config.json"):
            assert (folder / "model-12" / name).read_text() == (folder / name).read_text()
