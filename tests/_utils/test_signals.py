"""Saving on a signal that reaches a DataLoader's workers too."""

import multiprocessing
import os
import signal
import subprocess

import psutil
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import actc_torch as actc
from actc_torch._utils import signals
from tests.harness import Agents, launch, succeeded, wait_until


def train_with_workers(rank, folder):
    os.setsid()  # as torchrun starts an agent
    multiprocessing.current_process().daemon = False
    data = TensorDataset(torch.randn(10_000, 4))
    batches = iter(DataLoader(data, num_workers=2, multiprocessing_context="fork"))
    model = torch.nn.Linear(4, 1)
    optimizer = actc.wrap(torch.optim.SGD(model.parameters(), lr=0.01), model, overhead=None)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: optimizer.request_stop())
    for (x,) in batches:
        model(x).square().sum().backward()
        optimizer.step()
        optimizer.zero_grad()
        if optimizer.steps == 5:
            (folder / str(rank)).touch()
        if optimizer.should_stop:
            break
    path = actc.save_checkpoint(folder, model, optimizer)
    for _ in range(20):
        next(batches)
    workers = multiprocessing.active_children()
    for worker in workers:  # as multiprocessing does at exit
        worker.terminate()
        worker.join(10)
    return optimizer.steps, path.exists(), [worker.exitcode for worker in workers]


@pytest.mark.parametrize(
    ("number", "each_process"),
    [(signal.SIGTERM, False), (signal.SIGINT, False), (signal.SIGTERM, True)],
    ids=["torchrun", "ctrl-c", "slurm"],
)
def test_workers_outlive_the_signal_and_still_obey_their_agent(tmp_path, number, each_process):
    with Agents(train_with_workers, 2, tmp_path) as agents:
        wait_until(lambda: len(list(tmp_path.glob("?"))) == 2)
        for process in agents.processes.values():
            for worker in psutil.Process(process.pid).children() if each_process else ():
                worker.send_signal(number)
            os.killpg(process.pid, number)
        first, second = succeeded(agents.results())
    assert first == second and first[0] < 9000 and first[1:] == (True, [0, 0])


def interrupt_as_on_windows(batch):
    for number in (signal.SIGINT, signal.SIGUSR1):
        os.kill(os.getpid(), number)
    return "alive"


def load_as_on_windows(rank):
    del os.setpgid, signal.sigwaitinfo
    signals.STOPS.append(signal.SIGUSR1)  # in place of SIGBREAK, which also ends a process
    multiprocessing.current_process().daemon = False
    options = {"multiprocessing_context": "fork", "collate_fn": interrupt_as_on_windows}
    return list(DataLoader([0], num_workers=1, **options))


def test_on_windows_a_worker_ignores_the_keys_that_reach_the_whole_console():
    assert launch(load_as_on_windows, 1) == [["alive"]]


def end_a_program(batch):
    with subprocess.Popen(["sleep", "20"]) as program:
        program.terminate()
        return program.wait()


def load_with_a_program(rank):
    multiprocessing.current_process().daemon = False
    options = {"num_workers": 1, "multiprocessing_context": "fork", "collate_fn": end_a_program}
    return list(DataLoader([0], **options))


def test_a_worker_can_still_end_a_program_that_it_has_started():
    assert launch(load_with_a_program, 1) == [[-signal.SIGTERM]]
