"""`actc launch` restarts its agents, ends them, and lets them save."""

import os
import re
import shlex
import signal

import pytest

from actc_torch.cli import main
from tests.commands import (
    output_of,
    read_until,
    started,
)
from tests.launching.joining import line_to_paste
from tests.needs import needs_linux

pytestmark = needs_linux

SLOW_TO_SAVE = """
import signal, sys, time
def save(*_):
    time.sleep(32)
    print("saved")
    sys.exit(0)
signal.signal(signal.SIGTERM, save)
print("training")
time.sleep(300)
"""


@pytest.fixture(scope="module", autouse=True)
def slow_to_save(tmp_path_factory):
    """It saves while the other tests run."""
    (script := tmp_path_factory.mktemp("slow") / "slow.py").write_text(SLOW_TO_SAVE)
    with started(["actc", "launch", script]) as process:
        read_until(process, "training")
        process.terminate()
        yield process


def test_a_failure_restarts_every_host_with_one_count_and_then_ends_them_all(tmp_path):
    (script := tmp_path / "job.py").write_text(
        "import os, sys, time\n"
        "print('attempt', *map(os.getenv, ['TORCHELASTIC_RESTART_COUNT', 'RANK', 'WORLD_SIZE']))\n"
        "time.sleep(1.5 if os.getenv('RANK') == '2' else 200)\n"
        "sys.exit(3)\n"
    )
    options = ["--hosts", 2, "--port", 0, "--address", "127.0.0.1", "--max-restarts", 1]
    with started(["actc", "launch", *options, script]) as first:
        words = shlex.split(line_to_paste(first))
        with started([*words[:2], "--agents-per-host", 2, *words[2:]]) as second:
            ours, theirs = output_of(first, 1), output_of(second, 1)
    for output in (ours, theirs):
        assert "The run has ended: agent 2 exited with code 3" in output
    expected = [f"attempt {count} {rank} 3" for count in (0, 1) for rank in range(3)]
    assert sorted(re.findall(r"attempt \d \d \d", ours + theirs)) == expected


def test_the_launcher_needs_no_signal_that_windows_lacks(monkeypatch):
    for name in ("SIGHUP", "SIGKILL"):
        monkeypatch.delattr(signal, name)
    monkeypatch.delattr(os, "sched_getaffinity")
    assert main(["launch", "--agents-per-host", "2", "-m", "platform"]) == 0


def test_an_agent_gets_longer_to_save_than_torchruns_30_seconds(slow_to_save):
    assert "saved" in output_of(slow_to_save, 143)
