"""An agent is restarted after an error that a restart can mend, and after no other."""

import errno
import http.client
import pickle
import re
import shlex
import signal

import pytest
import torch

import actc_torch as actc
from actc_torch.errors import RefusedError
from actc_torch.launching import verdict, workers
from tests.commands import output_of, read_until, started
from tests.harness import wait_until
from tests.launching.joining import line_to_paste
from tests.needs import needs_linux


def because(error, cause):
    error.__context__ = cause
    return error


#: Whether each is final before the first step, when it comes again, and after a step.
ERRORS = [
    (RefusedError("another secret"), (True, True, True)),
    (actc.MismatchError("another flag"), (True, True, False)),
    (actc.CheckpointError("truncated"), (True, True, False)),
    (pickle.UnpicklingError(), (True, True, False)),
    (ValueError(), (True, True, False)),
    (ModuleNotFoundError(), (True, True, False)),
    (FileNotFoundError(errno.ENOENT, "data"), (True, True, False)),
    (SystemExit(2), (True, True, False)),
    (because(SystemExit(1), KeyError("lr")), (True, True, False)),
    (RuntimeError("size mismatch"), (False, True, False)),
    (SystemExit("bad config"), (False, True, False)),
    (because(RuntimeError(), KeyError()), (False, True, False)),
    (actc.PeerError("lost"), (False, False, False)),
    (actc.MembershipError("the store is down"), (False, False, False)),
    (because(actc.CheckpointError("not sent"), actc.PeerError("lost")), (False, False, False)),
    (because(FileNotFoundError("no model"), http.client.IncompleteRead(b"")), (False,) * 3),
    (because(ValueError("no model"), ConnectionResetError()), (False, False, False)),
    (OSError(errno.ENOSPC, "full"), (False, False, False)),
    (torch.OutOfMemoryError(), (False, False, False)),
    (torch.distributed.DistNetworkError(), (False, False, False)),
    (SystemExit(143), (False, False, False)),
]


@pytest.mark.parametrize(("error", "expected"), ERRORS, ids=repr)
def test_an_error_is_final_only_if_it_would_come_again(error, expected):
    found = verdict.judge(error)
    cases = (False, None), (False, found), (True, found)
    assert tuple(found.is_final(*case) for case in cases) == expected


#: Each start of each agent does the next of the deeds that its argument lists.
SCRIPT = """
import os, signal, sys, time, torch
import actc_torch as actc
rank, start = int(os.environ["RANK"]), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
deed = sys.argv[2 + rank].split(",")[start]
print(f"began {rank} {start}")
if deed == "kill":
    os.kill(os.getpid(), signal.SIGKILL)
model = torch.nn.Linear(2, 2)
inner = torch.optim.SGD(model.parameters(), 0.1)
optimizer = actc.ACTCOptimizer(inner, on_failure=sys.argv[1], timeout=5)
if deed == "checkpoint":
    raise actc.CheckpointError("it is truncated")
if deed == "unknown":
    raise RuntimeError("size mismatch")
model(torch.ones(2)).sum().backward()
optimizer.step()
if deed == "late":
    raise ValueError("a bad record")
print(f"training {rank}")
while not optimizer.should_stop:
    time.sleep(0.02)
    optimizer.step()
"""


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "job.py").write_text(SCRIPT)
    return path


@needs_linux
@pytest.mark.parametrize(
    ("flags", "deeds"),
    [
        ([], ["checkpoint", "unknown,unknown", "late,kill,late,train"]),
        (["--max-restarts", 3], ["unknown,unknown,train"]),
    ],
)
def test_with_continue_a_scripts_agent_restarts_until_that_is_useless(script, flags, deeds):
    agents = ["--agents-per-host", len(deeds) + 1]
    with started(["actc", "launch", *agents, *flags, script, "continue", "train", *deeds]) as job:
        output, hopeless = read_until(job, f"training {len(deeds)}"), len(deeds) - 1
        while output.count("No restart") < hopeless:
            output += read_until(job, "No restart")
        job.terminate()
        output += output_of(job, 143)
    for rank, each in enumerate(deeds, 1):
        assert output.count(f"began {rank} ") == len(each.split(","))
        assert (f"No restart: agent {rank} " in output) == (rank <= hopeless)


@needs_linux
def test_bad_input_on_one_host_ends_all_hosts_after_one_start(script):
    options = ["--hosts", 2, "--port", 0, "--address", "127.0.0.1", "--max-restarts", 5]
    with (
        started(["actc", "launch", *options, script, "raise", "train", "checkpoint"]) as first,
        started(shlex.split(line_to_paste(first))) as second,
    ):
        outputs = output_of(second, 1), output_of(first, 1)
    for output in outputs:
        assert re.search("agent 1 exited with code 1 on .*. A restart cannot mend", output)
        assert len(re.findall("began", output, re.M)) == 1


ON_WINDOWS = """
import pathlib, signal, sys, time
signal.SIGBREAK = signal.SIGUSR1
signal.signal(getattr(signal, sys.argv[1]), lambda number, _: sys.exit(number))
pathlib.Path(sys.argv[0]).with_name("ready").touch()
while True:
    time.sleep(0.01)
"""


@needs_linux
@pytest.mark.parametrize(("handled", "code"), [("SIGTERM", 15), ("SIGBREAK", 10)])
def test_on_windows_an_agent_is_asked_to_stop_without_a_signal_to_its_group(
    tmp_path, monkeypatch, handled, code
):
    (script := tmp_path / "job.py").write_text(ON_WINDOWS)
    monkeypatch.setattr(workers, "_HAS_SIGNALS", False)
    worker = workers.Worker(0, [script, handled], {"TORCHELASTIC_RESTART_COUNT": "0"}, tmp_path)
    try:
        wait_until((tmp_path / "ready").exists)
        with monkeypatch.context() as patch:
            patch.setattr("os.kill", lambda *_: pytest.fail("it would reach the workers"))
            worker.ask_to_stop(signal.SIGTERM)
        assert wait_until(lambda: worker.code) == code
    finally:
        worker.kill()
