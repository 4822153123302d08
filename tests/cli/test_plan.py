"""`actc plan`: its arithmetic, its recommendations and its graph files."""

import io
import json
import re
import time

import networkx as nx
import pytest

from actc_torch import Topology
from actc_torch.cli import main, output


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
    monkeypatch.setattr(output, "FIRST_SECONDS", 0.05)
    with output.showing_progress() as tell:
        tell("2 of 4")
        while not (shown := capsys.readouterr().err):
            time.sleep(0.05)
    assert "After" in shown


JOB = ["--parameters", "124M", "--step-ms", 250]


def test_plan_predicts_what_the_tuner_picks(capsys):
    tuned = plan(capsys, "--auto", *JOB, "--link", "100Mbit", "--latency-ms", 30)["tuned"]
    # 100 Mbit/s carry 0.2 bits, and a cycle sends 1.5 messages of 1.03 bits.
    assert 0.13 < tuned["bits"] < 0.2 and tuned["remedies"] is None
    assert tuned["bytes_per_step"] == pytest.approx(tuned["bits"] * 124e6 / 8)
    assert 8 <= tuned["options"]["cycle"] <= 12 and tuned["options"]["compressor"] == "eden:1"
    assert 0.25 <= tuned["step_seconds"] <= tuned["budget_seconds"] == 0.3125
    assert main(["plan", "--auto", *map(str, JOB), "--overhead", "100"]) == 0
    assert "compressor='eden:1', local_steps=1, parts=1, delay=0" in capsys.readouterr().out


def test_plan_says_what_a_budget_costs(capsys):
    gaps = []
    for budget in (0.005, 0.025, 0.05, 0.4):
        tuned = plan(capsys, "--parameters", "124M", "--bit-budget", budget)["tuned"]
        assert 0.85 * budget < tuned["bits"] <= budget and tuned["remedies"] is None
        gaps.append(tuned["loss_gap"])
    assert gaps[0] is None and gaps[1] > gaps[2] > gaps[3] == 0
    assert main(["plan", "--bit-budget", "0.05"]) == 0
    assert re.search(r"Loss +about \+\d\.\d% against DDP", capsys.readouterr().out)


@pytest.mark.parametrize("choice", [["--auto"], ["--bit-budget", 0.1]])
def test_each_remedy_lets_the_link_carry_the_job(capsys, choice):
    def remedies(parameters=124e6, step=250, link="20Mbit"):
        job = "--parameters", int(parameters), "--step-ms", step, "--link", link
        return plan(capsys, *choice, *job)["tuned"]["remedies"]

    found = remedies()
    assert found["slow_agents"] == [0, 1, 2, 3] and found["accumulation"] == 3
    assert remedies(step=250 * 3) is None and remedies(step=250 * 2) is not None
    assert remedies(parameters=0.95 * found["parameters"]) is None
    assert remedies(link=f"{1.01 * found['bits_per_second']:.0f}bit") is None


def test_plan_names_the_uplink_that_is_too_slow(capsys):
    words = ["--auto", *JOB, "--link", "100Mbit,100Mbit,10Mbit,100Mbit"]
    tuned = plan(capsys, *words)["tuned"]
    assert tuned["options"]["ownership"][2] == 0 and tuned["remedies"]["slow_agents"] == [2]
    assert main(["plan", *map(str, words)]) == 0
    assert "agents [2] by an uplink of" in capsys.readouterr().out
    assert main(["plan", "--link", "1Mbit,2Mbit"]) == 1
    assert "2 rates for 4 agents" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "name"), [("--save", "a.json"), ("--draw", "a.svg"), ("--draw", "a.pdf")]
)
def test_a_file_is_changed_only_with_consent(tmp_path, capsys, monkeypatch, flag, name):
    def plan(agents, *more):
        return main(["plan", "--agents", str(agents), flag, str(tmp_path / name), *more])

    assert plan(3) == 0 and plan(3) == 0  # the same bytes again
    first = (tmp_path / name).read_bytes()
    assert plan(4) == 1 and "add --force" in capsys.readouterr().err
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdin", answers := io.StringIO("\ny\n"))
        answers.isatty = lambda: True
        patch.setattr("sys.stderr.isatty", answers.isatty)
        assert plan(4) == 1 and (tmp_path / name).read_bytes() == first
        assert plan(4) == 0 and (tmp_path / name).read_bytes() != first
    assert plan(3, "--force") == 0 and (tmp_path / name).read_bytes() == first
