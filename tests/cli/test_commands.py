"""The commands that need no other process."""

import json
import re
import sys

import pytest

from actc_torch import Topology
from actc_torch.cli import main


def plan(capsys, *arguments):
    assert main(["plan", "--json", *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


def test_plan_does_the_arithmetic(capsys):
    report = plan(capsys, "--agents", 1024, "--parameters", "25.6M", "--link", "100Mbit")
    assert (report["topology"], report["edges"], report["zeta"]) == ("exponential", 10_240, 1)
    assert report["spectral_gap"] == pytest.approx(2 / 11)
    assert report["bytes_per_round"] == pytest.approx(10 * 25.6e6 * 4.125 / 8, rel=1e-3)
    assert report["wire_seconds_per_round"] == pytest.approx(10.56, rel=1e-3)
    assert report["extra_memory_bytes"] == pytest.approx(25.6e6 * (8 + 11 * 4.125 / 8), rel=1e-3)


def test_plan_recommends_more_on_a_slower_link(capsys):
    fast, slow = (
        plan(capsys, "--step-ms", 100, "--link", link)["recommended"]
        for link in ("10Gbit", "5Mbps")
    )
    assert (fast["compressor"], fast["local_steps"], fast["ddp_is_enough"]) == ("qsgd:4", 1, True)
    assert slow["compressor"] == "eden:1" and slow["local_steps"] > 1
    assert slow["wait_seconds_per_step"] <= 0.025


def test_plan_shows_zeta_and_beta(capsys):
    graph = ["--topology", "complete", "--compressor", "eden:1", "--drift-correction"]
    report = plan(capsys, *graph, "--zeta", 1)
    assert report["max_beta"] == pytest.approx(0.5, abs=0.01) and report["stable"]
    assert report["beta"] == pytest.approx(report["max_beta"] / 2, rel=0.01)
    assert not plan(capsys, *graph, "--zeta", 1, "--beta", 0.6)["stable"]
    assert main(["plan", "--auto", "--agents", "16"]) == 0
    assert re.search(r"expander.*\nzeta +0\.\d+ .*\nbeta +0\.\d+ ", capsys.readouterr().out, re.S)


def test_the_simulator_runs_drift_correction(capsys, tmp_path):
    def error(*flags):
        options = [
            "--problem",
            "skewed",
            "--topology",
            "ring",
            "--iterations",
            "1500",
            "--runs",
            "2",
            *flags,
        ]
        assert main(["simulate", *options, "--out", str(tmp_path)]) == 0
        return float(re.search(r"actc +(\S+) dB", capsys.readouterr().out)[1])

    assert error("--drift-correction") < error() - 3


def test_plan_saves_draws_and_reads_back(capsys, tmp_path):
    graph, picture = tmp_path / "graph.json", tmp_path / "graph.png"
    first = plan(
        capsys, "--topology", "ring", "--perron", "4,2,1,1", "--save", graph, "--draw", picture
    )
    assert Topology.from_file(graph).perron == pytest.approx([0.5, 0.25, 0.125, 0.125])
    assert plan(capsys, "--topology", graph) == first | {"topology": "custom"}
    assert picture.read_bytes().startswith(b"\x89PNG")
    main(["plan", "--topology", str(graph), "--compressor", "randk:0.01", "--zeta", "1"])
    assert "UNSTABLE" in capsys.readouterr().out


def test_simulate_writes_everything_and_reports_divergence(capsys, tmp_path):
    options = ["--iterations", "60", "--runs", "2", "--theta", "1e5", "--out", str(tmp_path)]
    assert main(["simulate", "--strategy", "actc", "dual-sgd", *options]) == 0
    printed = capsys.readouterr().out
    assert "predicted limit" in printed and "dual-sgd         diverged" in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["msd.csv", "msd.png", "tensorboard"]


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
        ("sample .", "finished run"),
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


def test_a_missing_extra_gets_the_install_command(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert main(["train"]) == 1
    assert 'pip install ".[train]"' in capsys.readouterr().err
