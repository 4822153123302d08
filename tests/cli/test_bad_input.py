"""Bad input ends a command with one clear line, before any agent starts."""

import sys

import pytest

from actc_torch.cli import main


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("train --compressor qsgd:1", "2 to 8 bits"),
        ("train --topology nowhere.csv", "neither a file nor a family"),
        ("train --model mlp:x", "layer widths"),
        ("train --data-dir nowhere", "not a folder"),
        ("train --model gpt", "Add --text"),
        ("train --text nowhere", "neither a file nor a folder"),
        ("train --text .", "holds no text"),
        ("train --text . --model cnn", "Use --model gpt"),
        ("train --text . --model gpt:huge", "names no size"),
        ("train --text . --dirichlet 0.1", "are for images"),
        ("train --beta 0.1", "Turn on drift_correction"),
        ("sample .", "saved a checkpoint"),
        ("train --agent 1", "go together"),
        ("train --store nowhere --agent 0 --agents 2", "HOST:PORT"),
        ("plan --compressor none,none", "2 compressors for 4 agents"),
        ("plan --agents 5000", "from 1 to 2048"),
        ("simulate --mu 0.1,0.2", "or 10 of them"),
    ],
)
def test_bad_input_ends_with_one_clear_line(capsys, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 1
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("missing", "flags", "extra"),
    [("sklearn.datasets", "", "train"), ("tqdm", "--model org/name --text .", "finetune")],
)
def test_a_missing_extra_gets_the_install_command(capsys, monkeypatch, missing, flags, extra):
    monkeypatch.setitem(sys.modules, missing, None)
    assert main(["train", *flags.split()]) == 1
    assert f'pip install "actc-torch[{extra}]"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("launch --hosts 2", "Say what to start"),
        ("launch nothing.py", "no script"),
        ("launch --hosts 2 --join here train", "not both"),
        ("launch --host 1 train", "needs --join"),
        ("launch --join here:port train", "HOST:PORT"),
        ("launch --hosts 2 train --steps 1 --epochs 1", "not both"),
        ("launch train --store a:1 --agent 0", "Drop --store"),
    ],
)
def test_launch_refuses_bad_arguments_before_it_waits_for_any_host(words, message, capsys):
    assert main(words.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["model.pt", "model.json"])
@pytest.mark.parametrize("more", [[], ["--resume"]])
def test_someones_own_model_is_never_overwritten(tmp_path, capsys, name, more):
    (tmp_path / name).write_text("mine")
    assert main(["train", "--out", str(tmp_path), *more]) == 1
    assert "would be overwritten" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"
