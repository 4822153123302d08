"""`actc simulate`: what it prints and writes."""

import re

from actc_torch.cli import main


def test_the_simulator_runs_drift_correction(capsys, tmp_path):
    def error(*flags):
        options = ["--problem", "skewed", "--topology", "ring", "--iterations", "1500", *flags]
        options += ["--runs", "2"]
        assert main(["simulate", *options, "--out", str(tmp_path)]) == 0
        return float(re.search(r"actc +(\S+) dB", capsys.readouterr().out)[1])

    assert error("--drift-correction") < error() - 3
    assert (tmp_path / "earlier-1/msd.csv").read_text() != (tmp_path / "msd.csv").read_text()


def test_simulate_writes_everything_and_reports_divergence(capsys, tmp_path):
    options = ["--iterations", "60", "--runs", "2", "--theta", "1e5", "--out", str(tmp_path)]
    assert main(["simulate", "--strategy", "actc", "dual-sgd", *options]) == 0
    printed = capsys.readouterr().out
    assert "predicted limit" in printed and "dual-sgd         diverged" in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["msd.csv", "msd.png", "tensorboard"]
