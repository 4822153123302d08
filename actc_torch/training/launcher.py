"""Starting agents through torchrun."""

import contextlib
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence

import torch.distributed as dist

_GRACE_SECONDS = 15.0


def share_cores(agents: int) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, (cores or 1) // agents)))


def torchrun(agents: int, max_restarts: int, arguments: Sequence[str]) -> int:
    """Run `actc train` on this machine's agents, and return the exit code."""
    from torch.distributed import run
    from torch.distributed.elastic.multiprocessing.api import SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

    # The agents explain their own failures; torchrun would add a page of its own.
    for name in ("", ".agent.server.api", ".multiprocessing.api"):
        logging.getLogger(f"torch.distributed.elastic{name}").setLevel(logging.CRITICAL)
    options = ["--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={agents}"]
    options += [f"--max-restarts={max_restarts}", "-m", "actc_torch", "train", *arguments]
    try:
        run.run(run.parse_args(options))
    except SignalException as stop:  # torchrun has passed it on, and waited for the agents
        return 128 + stop.sigval
    except ChildFailedError as error:
        rank, failure = error.get_first_failure()
        if failure.exitcode < 0:
            print(f"actc: process {rank} was ended by {failure.signal_name()}", file=sys.stderr)
        return 1
    return 0


def serve_store(host: str, port: int) -> dist.TCPStore:
    try:
        return dist.TCPStore(host, port, is_master=True, wait_for_workers=False)
    except RuntimeError as error:
        raise ValueError(f"Cannot listen on port {port}; pick another. ({error})") from None


def one_torchrun_each(agents: int, arguments: Sequence[str]) -> int:
    """For on_failure="continue": a torchrun ends all its workers when one fails."""
    store = serve_store("127.0.0.1", 0)
    command = [sys.executable, "-m", "actc_torch", "train", *arguments]
    command += ["--store", f"127.0.0.1:{store.port}", "--agent"]
    processes = [
        subprocess.Popen([*command, str(k)], start_new_session=True) for k in range(agents)
    ]
    received: list[int] = []

    def pass_on(number: int, frame: object = None) -> None:
        if not received:  # a second signal would make torchrun abandon its worker
            for process in processes:
                process.send_signal(number)
        received.append(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, pass_on)
    while None in (codes := [process.poll() for process in processes]) and 0 not in codes:
        time.sleep(0.1)
    # The run is over. An agent that is still trying to rejoin has nothing to come back to.
    deadline = time.monotonic() + _GRACE_SECONDS
    for process in processes:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(max(deadline - time.monotonic(), 0))
    interrupted = bool(received)
    pass_on(signal.SIGTERM)
    for process in processes:
        process.wait()
    return 128 + received[0] if interrupted else int(0 not in codes)
