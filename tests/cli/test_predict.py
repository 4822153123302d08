"""`actc train` on images gives a model that `actc predict` and `load_run` open."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.datasets import load_digits

import actc_torch as actc
from actc_torch.cli import main
from tests.commands import run


def test_a_run_on_a_graph_file_gives_a_model_that_predicts(tmp_path, capsys):
    (graph := tmp_path / "pair.csv").write_text("a,b\n")
    words = ["--topology", graph, "--undirected", "--share-moments", 50, "--steps", 150]
    folder = tmp_path / "run"
    done = run("actc", "train", *words, "--out", folder)
    assert "2 agents" in done.stdout and done.stderr.count("--share-moments has no effect") == 1
    digits, classifier = load_digits(), actc.load_run(folder)
    guesses = classifier.predict(torch.from_numpy(digits.images)[:, None])
    assert np.mean(np.array(guesses) == digits.target.astype(str)) > 0.9
    for k in range(5):
        Image.fromarray((digits.images[k] * 255 / 16).astype(np.uint8)).save(folder / f"{k}.png")
    assert main(["predict", str(folder), str(folder)]) == 0
    assert [line.split("\t")[1] for line in capsys.readouterr().out.splitlines()] == guesses[:5]
    said = json.loads((folder / "model.json").read_text())
    for change, cause in (({"version": 2}, "Upgrade"), ({"model": "cnn"}, "no whole classifier")):
        (folder / "model.json").write_text(json.dumps(said | change))
        with pytest.raises(ValueError, match=cause):
            actc.load_run(folder)
