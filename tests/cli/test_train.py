"""`actc train` as users start it."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.harness import python, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

JOB = ["--steps", "400", "--checkpoint-every", "20", "--compressor", "eden:2", "--overlap"]


def descendants(pid):
    try:
        tasks = Path(f"/proc/{pid}/task").glob("*/children")
        children = [int(child) for task in tasks for child in task.read_text().split()]
    except OSError:
        return []
    return [each for child in children for each in [child, *descendants(child)]]


@contextlib.contextmanager
def started(command, **options):
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
        start_new_session=True, **options,
    )  # fmt: skip
    try:
        yield process
    finally:
        for pid in descendants(process.pid) if process.poll() is None else []:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.kill()
        process.wait()


def output_of(process, code=0):
    output = process.communicate(timeout=150)[0]
    assert process.returncode == code, output
    return output


def actc_train(*arguments):
    return [sys.executable, "-m", "actc_torch", "train", *JOB, *arguments]


def await_checkpoint(folder):
    wait_until(lambda: len(list(folder.glob("**/checkpoints/*"))) > 1, 120)


def weights(folder):
    return torch.load(folder / "model.pt", weights_only=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", 2]
    done = python(*torchrun, *actc_train()[1:], cwd=folder)
    return folder / "runs" / "digits-mlp-1", done.stdout


def test_torchrun_trains_and_reports(unbroken):
    folder, report = unbroken
    assert float(re.search(r"accuracy +([\d.]+)%", report)[1]) > 95
    assert "uncompressed" in report and "--logdir runs/digits-mlp-1/tensorboard" in report
    assert len(list((folder / "tensorboard").glob("agent-*/events*"))) == 2


def test_ctrl_c_saves_leaves_no_process_and_resumes_exactly(unbroken, tmp_path):
    with started(actc_train("--agents", 2), cwd=tmp_path) as process:
        await_checkpoint(tmp_path)
        workers = descendants(process.pid)
        os.killpg(process.pid, signal.SIGINT)
        output = output_of(process, 130)
    assert len(workers) >= 2 and not any(Path(f"/proc/{pid}").exists() for pid in workers)
    assert "Traceback" not in output
    step = re.search(r"saved at step (\d+)", output)[1]
    done = python(*actc_train("--agents", 2, "--resume")[1:], cwd=tmp_path)
    assert f"from step {step}" in done.stderr
    torch.testing.assert_close(
        weights(tmp_path / "runs/digits-mlp-1"), weights(unbroken[0]), rtol=0, atol=0
    )


def test_restarts_resume_by_themselves(unbroken, tmp_path):
    with started(actc_train("--agents", 2, "--max-restarts", 1, "--out", tmp_path)) as process:
        await_checkpoint(tmp_path)
        os.kill(descendants(process.pid)[-1], signal.SIGKILL)
        assert "Resuming" in output_of(process)
    torch.testing.assert_close(weights(tmp_path), weights(unbroken[0]), rtol=0, atol=0)


def test_with_continue_a_killed_agent_rejoins_and_sigterm_saves(tmp_path):
    options = ["--agents", 2, "--on-failure", "continue", "--timeout", 8, "--out", tmp_path]
    with started(actc_train(*options, "--steps", 10**6)) as process:
        await_checkpoint(tmp_path)
        os.kill(descendants(process.pid)[0], signal.SIGKILL)  # agent 0
        next(line for line in process.stdout if "rejoined" in line)
        wait_until(lambda: len(list(tmp_path.glob("tensorboard/agent-0/*"))) == 2)
        newest = max(tmp_path.glob("checkpoints/*"))
        wait_until(lambda: not newest.exists())
        process.terminate()
        step = re.search(r"saved at step (\d+)", output_of(process, 143))[1]
    assert len(list(tmp_path.glob(f"checkpoints/step-{int(step):09d}/*.ckpt"))) == 2
