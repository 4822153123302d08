"""People's image folders, and the model that they get back."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits

import actc_torch as actc
from actc_torch.cli import main, progress
from actc_torch.training.image_folder import load_image_folder
from actc_torch.training.images import read_image
from tests.harness import ROOT, python

PETS = ("cat", "dog")


def fill(root, layout):
    """`layout` has, for each folder, its subfolders and how many images each gets."""
    for folder, (inner, count) in layout.items():
        for name in inner:
            (place := root / folder / name).mkdir(parents=True)
            for k in range(count):
                Image.new("L", (4, 4), 255 * (name == "dog")).save(place / f"{k}.png")


@pytest.mark.parametrize(
    ("layout", "tested", "unused"),
    [
        ({"Training": (PETS, 5), "Testing": (PETS, 2)}, 4, None),
        ({"seg_train/seg_train": (PETS, 5), "seg_test/seg_test": (PETS, 2)}, 4, None),
        ({"train": (PETS, 5), "val": (PETS, 3), "test": ([""], 2)}, 6, "test"),
        ({"train": (PETS, 5), "valid": (PETS, 3), "test": (["unknown"], 2)}, 6, "test"),
        ({"train_set": (PETS, 5), "dev": (PETS, 3), "TestSet": (PETS, 2)}, 4, "dev"),
        ({"train": (PETS, 5), "extra": (PETS, 3)}, 2, "extra"),
    ],
)
def test_splits_are_recognised_and_none_is_dropped_in_silence(tmp_path, layout, tested, unused):
    fill(tmp_path, layout)
    data = load_image_folder(tmp_path, 4)
    assert data.classes == list(PETS) and len(data.test) == tested
    assert (f"Not used: {unused}." if unused else "2 classes") in data.summary()
    assert f"dog {len(data.train) // 2} + {tested // 2}" in data.summary()


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        ({"first": (PETS, 3), "second": (PETS, 3)}, "unclear"),
        ({"train": ([""], 5), "test": ([""], 5)}, "no folder for each class"),
        ({"train_a": (PETS, 3), "train_b": (PETS, 3)}, "several training sets"),
    ],
)
def test_an_unclear_folder_is_refused(tmp_path, layout, words):
    fill(tmp_path, layout)
    with pytest.raises(ValueError, match=words):
        load_image_folder(tmp_path, 4)


LOOKS = np.array([[0, 255], [102, 255]], np.uint8)


def inked(colour, alpha):
    return Image.fromarray(np.dstack([np.full((2, 2, 3), colour, np.uint8), alpha]))


IMAGES = {
    "black ink.png": inked(0, 255 - LOOKS),
    "white ink.png": inked(255, LOOKS),
    "grey ink.png": inked(0, 255 - LOOKS).convert("LA"),
    "unit.tif": Image.fromarray(LOOKS / np.float32(255)),
    "signed.tif": Image.fromarray(LOOKS / np.float32(127.5) - 1),
    "float bytes.tif": Image.fromarray(LOOKS.astype(np.float32)),
    "int32 bytes.tif": Image.fromarray(LOOKS.astype(np.int32)),
    "int32.tif": Image.fromarray(LOOKS.astype(np.int32) * 257),
    **{f"16.{kind}": Image.fromarray(LOOKS * np.uint16(257)) for kind in ("png", "tif", "pgm")},
    **{f"{mode}.tif": Image.fromarray(LOOKS).convert(mode) for mode in ("CMYK", "P", "RGB")},
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_loads_as_it_looks(tmp_path, name):
    IMAGES[name].save(tmp_path / name)
    assert abs(read_image(tmp_path / name, (3, 2, 2)).int().numpy() - LOOKS).max() <= 1


@pytest.mark.parametrize("name", ["model.pt", "model.json"])
@pytest.mark.parametrize("more", [[], ["--resume"]])
def test_someones_own_model_is_never_overwritten(tmp_path, capsys, name, more):
    (tmp_path / name).write_text("mine")
    assert main(["train", "--out", str(tmp_path), *more]) == 1
    assert "would be overwritten" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"


def test_a_run_on_a_graph_file_gives_a_model_that_predicts(tmp_path, capsys):
    (graph := tmp_path / "pair.csv").write_text("a,b\n")
    words = ["--topology", graph, "--undirected", "--share-moments", 50, "--steps", 150]
    done = python("-m", "actc_torch", "train", *words, "--out", run := tmp_path / "run")
    assert "2 agents" in done.stdout and done.stderr.count("--share-moments has no effect") == 1
    digits, classifier = load_digits(), actc.load_run(run)
    guesses = classifier.predict(torch.from_numpy(digits.images)[:, None])
    assert np.mean(np.array(guesses) == digits.target.astype(str)) > 0.9
    for k in range(5):
        Image.fromarray((digits.images[k] * 255 / 16).astype(np.uint8)).save(run / f"{k}.png")
    assert main(["predict", str(run), str(run)]) == 0
    assert [line.split("\t")[1] for line in capsys.readouterr().out.splitlines()] == guesses[:5]
    said = json.loads((run / "model.json").read_text())
    for change, cause in (({"version": 2}, "Upgrade"), ({"model": "cnn"}, "no whole classifier")):
        (run / "model.json").write_text(json.dumps(said | change))
        with pytest.raises(ValueError, match=cause):
            actc.load_run(run)


def test_a_classifier_of_format_1_opens():
    digits = load_digits()
    classifier = actc.load_run(ROOT / "tests/fixtures/classifier-format-1")
    guesses = classifier.predict(torch.from_numpy(digits.images)[:, None])
    assert np.mean(np.array(guesses) == digits.target.astype(str)) > 0.9


def test_ctrl_c_while_torch_is_imported_prints_no_traceback(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "actc_torch", "train"]
    # The children of a job in the background would inherit that it ignores Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, previous)
    with process:
        next(line for line in process.stderr if " torch." in line)
        os.kill(process.pid, signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == 130


def test_a_long_plan_shows_its_stage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_SECONDS", 0.05)
    with progress.showing_progress() as tell:
        tell("2 of 4")
        while not (shown := capsys.readouterr().err):
            time.sleep(0.05)
    assert "After" in shown
