"""Reading text as people save it, and training on it."""

import codecs
import gzip
import tracemalloc
from pathlib import Path
from pydoc_data.topics import topics

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import actc_torch as actc
from actc_torch._utils import archive
from actc_torch.cli import main
from actc_torch.training import gpt, gpt_file
from actc_torch.training.config import TEXT_DEFAULTS, TrainConfig
from actc_torch.training.corpus import Corpus
from actc_torch.training.trainer import Trainer
from tests.harness import launch, outcomes, python

FIXTURE = Path(__file__).parents[1] / "fixtures" / "gpt-format-1"
TEXT = "".join(f"Line {k}: the café's “naïve” guests pay 5 € each.\n" for k in range(40))
SAVED = {
    "utf-8": TEXT.encode(),
    "with a mark": TEXT.encode("utf-8-sig"),
    "windows": TEXT.replace("\n", "\r\n").encode(),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "notepad's unicode": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "no mark": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
}


def content(corpus):
    return b"".join(corpus._read(0, corpus.size)).decode()


def saved(folder, data, name="text.txt"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_text(tmp_path, name):
    assert content(Corpus(saved(tmp_path, SAVED[name]), 8)) == TEXT


def test_a_western_code_page_is_guessed_aloud_and_any_other_must_be_named(tmp_path):
    with pytest.warns(RuntimeWarning, match="cp1252"):
        assert content(Corpus(saved(tmp_path, TEXT.encode("cp1252")), 8)) == TEXT
    russian = "first line\n" + "Привет всем людям\n" * 9
    path = saved(tmp_path, russian.encode("cp1251"))
    with pytest.raises(ValueError, match=r"line 2.*--encoding"):
        Corpus(path, 8)
    assert content(Corpus(path, 8, "cp1251")) == russian


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (codecs.BOM_UTF8 + b" \r\n", "empty"),
        (bytes(range(256)) * 9, "binary"),
        (b"words " * 400_000 + bytes(99), "binary"),
        (gzip.compress(TEXT.encode()), "Unpack it"),
        (b"%PDF-1.7\n" + TEXT.encode(), "a PDF"),
        (b"too short", "at least 17"),
    ],
    ids=range(7),
)
def test_what_is_not_text_is_refused_with_the_cause(tmp_path, data, cause):
    with pytest.raises(ValueError, match=cause):
        Corpus(saved(tmp_path, data), 8)


def test_a_folder_is_its_text_files_in_order(tmp_path):
    saved(tmp_path, SAVED["utf-32"], "b/deep.rst")
    saved(tmp_path, b"First.\n", "a.md")
    saved(tmp_path, b"hidden", ".git/config")
    saved(tmp_path, b"\x89PNG\0\0", "logo.png")
    with pytest.warns(RuntimeWarning, match=r"Skipping 1 .*logo\.png is binary"):
        assert content(Corpus(tmp_path, 8)) == "First.\n" + TEXT


def test_an_epoch_has_each_training_window_once_and_no_held_out_one(tmp_path):
    corpus = Corpus(saved(tmp_path, "".join(f"{k:03d} " for k in range(301)).encode()), 4)

    def numbers(windows):
        return [int(bytes(window[:3].tolist())) for window in windows]

    first, second = (numbers(corpus.batch(k * 285, 285, seed=3)) for k in (0, 1))
    held_out = numbers(corpus.validation(1000))
    assert held_out == list(range(0, 300, 20)) and first != second
    assert sorted(first + held_out) == sorted(second + held_out) == list(range(300))


@pytest.mark.parametrize("name", ["utf-8", "notepad's unicode"])
def test_a_large_text_is_never_held_in_memory(tmp_path, name):
    path = saved(tmp_path, SAVED[name] * (40_000_000 // len(SAVED[name])))
    tracemalloc.start()
    try:
        windows = Corpus(path, 64).batch(10**9, 4, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 12_000_000 and bytes(windows[0].tolist()) in 3 * TEXT.encode()


def test_the_rate_warms_up_and_decays():
    rates = [gpt.warm_up_and_decay(step, 100) for step in range(100)]
    assert (rates[0], rates[19], rates[60], rates[99]) == pytest.approx((0.05, 1, 0.5, 0.0125))
    assert gpt.warm_up_and_decay(0, 1) == 1 and gpt.warm_up_and_decay(1999, 10**6) == 1


def test_the_model_does_not_see_ahead():
    model, text = gpt.GPT(gpt.parse_size("gpt:16,2,2,8")), torch.arange(8).repeat(2, 1)
    text[1, 5] = 99
    first, second = model(text)
    torch.testing.assert_close(first[:5], second[:5])
    assert not torch.allclose(first[6], second[6])


def test_the_command_trains_charts_and_saves_a_model_to_sample_from(tmp_path, capsys):
    saved(tmp_path, "\n".join(topics.values()).encode("utf-16"), "site 0/manual.txt")
    saved(tmp_path, b"the quick brown fox jumps over the lazy dog\n" * 500, "site 1/fox.txt")
    job = ["--text", "site {agent}", "--model", "gpt:32,1,2,16", "--auto", "--steps", 150]
    done = python("-m", "actc_torch", "train", *job, "--agents", 2, cwd=tmp_path)
    assert done.stderr.count("actc: AdamW on 2 agents") == 1 and "Validation loss" in done.stdout
    folder = tmp_path / done.stdout.partition("actc sample ")[2].split()[0]
    events = EventAccumulator(str(folder / "tensorboard/agent-0")).Reload()
    losses = [event.value for event in events.Scalars("validation/loss")]
    assert len(losses) == 10 and losses[-1] < 2 < losses[0] and events.Scalars("train/loss")
    assert len(events.Tensors("sample/text_summary")) == 10
    model = gpt.GPT(gpt.parse_size(job[3]))
    model.load_state_dict(torch.load(folder / "model.pt", weights_only=True))
    text = list(b"\nthe quick")
    for _ in range(20):
        text.append(int(model(torch.tensor([text[-16:]]))[0, -1].argmax()))
    for path in (folder, folder / "model.pt"):
        assert main(["sample", str(path), "--prompt", "the quick", "--temperature", "0"]) == 0
        assert capsys.readouterr().out.startswith(bytes(text[1:]).decode())


def train_on(rank, folder, name):
    text = str(folder / name.format(rank))
    config = TrainConfig(**TEXT_DEFAULTS, text=text, auto=True, steps=12, out=folder / "run")
    config.checkpoint_every, config.resume = 5, True
    return Trainer(config).run().loss


def test_a_run_on_text_resumes_exactly_and_needs_one_text_unless_told(tmp_path):
    saved(tmp_path, TEXT.encode(), "0.txt")
    saved(tmp_path, 2 * TEXT.encode(), "1.txt")
    unbroken = launch(train_on, 2, tmp_path, "0.txt")
    for file in tmp_path.glob("run/checkpoints/step-*12/*"):
        file.unlink()
    assert launch(train_on, 2, tmp_path, "0.txt") == unbroken
    for failure in outcomes(train_on, 2, tmp_path, "{}.txt"):
        assert failure.matches(actc.MismatchError, "--local-data")


def test_format_1_still_samples():
    text = gpt_file.load(FIXTURE).sample("abc", 10, temperature=0)
    assert text == "abcdefgabcdef"


def test_other_files_are_refused_and_never_unpickled(tmp_path):
    torch.save({"weight": torch.zeros(1)}, tmp_path / "pickle.gpt")
    archive.write(tmp_path / "newer.gpt", {"gpt": 2})
    archive.write(tmp_path / "odd.gpt", {"gpt": 1, "size": vars(gpt.SIZES["tiny"]), "weights": {}})
    for name, words in {
        "pickle": "no language model",
        "newer": "Upgrade",
        "odd": "not fit",
    }.items():
        with pytest.raises(ValueError, match=words):
            gpt_file.load(tmp_path / f"{name}.gpt")
