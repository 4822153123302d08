"""`actc train` as users start, stop and resume it."""

import os
import re
import signal
import subprocess
import sys

import pytest
import torch

from tests.commands import await_checkpoint, descendants, output_of, read_until, run, started
from tests.harness import wait_until
from tests.needs import needs_linux

pytestmark = needs_linux

JOB = ["--steps", "400", "--checkpoint-every", "20", "--compressor", "eden:2", "--overlap"]


def actc_train(*arguments):
    return ["actc", "train", *JOB, *arguments]


def weights(folder):
    return torch.load(folder / "model.pt", weights_only=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    torchrun = ["torchrun", "--standalone", "--nproc-per-node", 2, "-m", "actc_torch"]
    done = run(*torchrun, "train", *JOB, cwd=folder)
    return folder / "runs" / "digits-mlp-1", done.stdout


def test_torchrun_trains_and_reports(unbroken):
    folder, report = unbroken
    assert float(re.search(r"accuracy +([\d.]+)%", report)[1]) > 95
    assert "uncompressed" in report and "--logdir runs/digits-mlp-1/tensorboard" in report
    assert len(list((folder / "tensorboard").glob("agent-*/events*"))) == 2


def test_a_bit_budget_needs_no_other_flag(tmp_path):
    done = run("actc", "train", "--agents", 2, "--bit-budget", 0.1, cwd=tmp_path)
    assert float(re.search(r"accuracy +([\d.]+)%", done.stdout)[1]) > 95
    assert re.search(r"cycle=1\d, bit_budget=0.1", done.stderr)


def test_ctrl_c_saves_leaves_no_process_and_resumes_exactly(unbroken, tmp_path):
    with started(actc_train("--agents", 2), cwd=tmp_path) as process:
        await_checkpoint(tmp_path)
        workers = descendants(process)
        os.killpg(process.pid, signal.SIGINT)
        output = output_of(process, 130)
    assert len(workers) >= 2 and not any(worker.is_running() for worker in workers)
    assert "Traceback" not in output
    step = re.search(r"saved at step (\d+)", output)[1]
    done = run(*actc_train("--agents", 2, "--resume"), cwd=tmp_path)
    assert f"from step {step}" in done.stderr
    torch.testing.assert_close(
        weights(tmp_path / "runs/digits-mlp-1"), weights(unbroken[0]), rtol=0, atol=0
    )


def test_restarts_resume_by_themselves(unbroken, tmp_path):
    with started(actc_train("--agents", 2, "--max-restarts", 1, "--out", tmp_path)) as process:
        await_checkpoint(tmp_path)
        descendants(process)[-1].kill()
        assert "Resuming" in output_of(process)
    torch.testing.assert_close(weights(tmp_path), weights(unbroken[0]), rtol=0, atol=0)


def test_with_continue_a_killed_agent_rejoins_and_sigterm_saves(tmp_path):
    options = ["--agents", 2, "--on-failure", "continue", "--timeout", 20, "--out", tmp_path]
    with started(actc_train(*options, "--steps", 10**6)) as process:
        await_checkpoint(tmp_path)
        descendants(process)[0].kill()  # agent 0
        read_until(process, "rejoined")
        wait_until(lambda: len(list(tmp_path.glob("tensorboard/agent-0/*"))) == 2)
        newest = max(tmp_path.glob("checkpoints/*"))
        wait_until(lambda: not newest.exists())
        process.terminate()
        step = re.search(r"saved at step (\d+)", output_of(process, 143))[1]
    assert len(list(tmp_path.glob(f"checkpoints/step-{int(step):09d}/*.ckpt"))) == 2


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
