"""Short versions of the experiments, so that their commands keep working."""

import math
import re
import statistics

import pytest

from actc_torch.optim.tuning.quality import CURVE
from experiments import chaos
from experiments.budgets.__main__ import read_ledgers
from experiments.budgets.cases import CASES, GPT, Case
from experiments.finishes import Finish, bracket, seconds_to
from tests.commands import run
from tests.harness import ROOT
from tests.needs import needs_fashion_mnist, needs_namespaces


def quick(name, folder):
    run("python", "-m", f"experiments.{name}", "--quick", "--out", folder, cwd=ROOT)


def test_all_figures_are_drawn(tmp_path):
    quick("figures", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.md"))) == 10


@needs_namespaces
def test_training_outlives_random_faults(engine):
    outcome = chaos.run(460, 4, 3, "digits", {"timeout": 3}, engine)
    accuracy, faults, rollbacks, before, after, *_ = outcome
    assert faults.total() == 4 and faults["kill"] and accuracy > 93
    assert not rollbacks and after == before


def test_the_time_to_a_target_lies_between_the_two_runs_around_it():
    def finish(steps):
        return Finish(steps, steps / 10, 5 - math.log(steps) / 2)

    for steps in (100, 3000):
        runs = bracket(finish, steps, target=2.0)
        assert seconds_to(2.0, runs) == pytest.approx(math.exp(6) / 10)
    short = bracket(finish, 100, target=2.0, longest=200)
    assert [run.steps for run in short] == [100, 141, 200] and seconds_to(2.0, short) is None


@needs_fashion_mnist
def test_the_quality_benchmark_counts_every_byte(tmp_path):
    quick("quality", tmp_path)
    row = (tmp_path / "quality.md").read_text().splitlines()[-1]
    ddp, ours = map(float, re.findall(r"\(([\d.]+)\)", row))
    assert ddp == pytest.approx(32, rel=0.1) and 2.125 < ours < 3.5


def test_the_benchmark_for_gpus_fills_its_tables_on_the_cpu(tmp_path):
    quick("gpu", tmp_path)

    def rows(name):
        lines = (tmp_path / f"gpu-{name}.md").read_text().splitlines()[2:]
        return [line.strip("| ").split(" | ") for line in lines]

    losses = [row[4:6] for row in rows("check")] + [row[2:4] for row in rows("pretraining")]
    assert len(losses) == 4 and all(float(each) < 4 for pair in losses for each in pair)  # of 5.5
    assert [row[2] for row in rows("steps")] == ["rounds", "shared model"]


@pytest.mark.quality
@needs_fashion_mnist
def test_the_benchmark_of_budgets_ends_near_ddp_and_counts_the_busiest_agent(tmp_path):
    quick("budgets", tmp_path)
    *_, gap, bits, _ = (tmp_path / "budgets.md").read_text().splitlines()[-1].split("|")
    assert abs(float(gap.strip(" *"))) < 10 and 0.4 < float(bits) < 0.55


def test_the_planner_has_the_measured_curve():
    ledgers = read_ledgers(ROOT / "docs/results/budgets.jsonl", CASES)
    for bits, gap in CURVE:
        case = Case(GPT, budget=bits)
        pairs = zip(case.ours(ledgers), case.ddp(ledgers), strict=True)
        measured = statistics.mean(own.score / ddp.score - 1 for own, ddp in pairs)
        assert gap == pytest.approx(measured, abs=0.0005)


@pytest.mark.quality
@needs_fashion_mnist
def test_the_table_of_optimizers_has_gaps_and_refusals(tmp_path):
    quick("optimizers", tmp_path)
    adamax, lbfgs = (tmp_path / "optimizers.md").read_text().splitlines()[2:]
    assert abs(float(adamax.split("|")[-3].strip(" %"))) < 5 and "refused" in lbfgs
