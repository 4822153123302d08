"""`actc plan`: its arithmetic, its recommendations and its graph files."""

import json
import re
import time

import networkx as nx
import pytest

from actc_torch import Topology
from actc_torch.cli import main, progress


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


def test_the_message_names_the_flag_for_two_way_links(tmp_path, capsys):
    nx.write_edgelist(nx.cycle_graph(4), path := tmp_path / "ring.txt")
    assert main(["plan", "--topology", str(path)]) == 1
    assert "--undirected, or" in capsys.readouterr().err
    assert main(["plan", "--topology", str(path), "--undirected", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["edges"] == 8


def test_a_long_plan_shows_its_stage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_SECONDS", 0.05)
    with progress.showing_progress() as tell:
        tell("2 of 4")
        while not (shown := capsys.readouterr().err):
            time.sleep(0.05)
    assert "After" in shown
