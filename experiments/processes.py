"""Running a function on several agents, each in its own process."""

import importlib
import json
import multiprocessing
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch.distributed as dist

ROOT = Path(__file__).parent.parent
_NAMESPACE_PORT = 29500  # free by construction: the namespace is new


def fast_starts() -> Any:
    """A multiprocessing context whose processes fork from one that has already imported torch."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["experiments.warm_start"])
    return context


def _counting(connection, data, *flags, send=socket.socket.sendall):
    _sent.append(len(data))
    return send(connection, data, *flags)


# The kernel counts write(), which gloo calls, and not send(), which Python's sockets call.
_sent, socket.socket.sendall = [], _counting


def bytes_written() -> int:
    """By this process, to any socket or file: gloo's own headers and the start are in it."""
    return int(re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())[1]) + sum(_sent)


def resident_bytes(field: str, process: int | str = "self") -> int:
    """VmRSS is what it holds now, and VmHWM the most that it has held."""
    status = Path(f"/proc/{process}/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", status)[1])


def run_agents(
    function: Callable[..., Any],
    agents: int,
    *arguments: Any,
    hosts: Sequence[Any] | None = None,
    seconds: float = 7200,
) -> list[Any]:
    """Each agent's JSON result of `function(rank, *arguments)`, on one thread each."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "WORLD_SIZE": str(agents)}
    if hosts:
        environment |= {"MASTER_ADDR": hosts[0].address, "MASTER_PORT": str(_NAMESPACE_PORT)}
        environment["GLOO_SOCKET_IFNAME"] = hosts[0].interface
    else:
        store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        environment |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(store.port)}
        environment["TORCHELASTIC_USE_AGENT_STORE"] = "True"
    module = sys.modules[function.__module__].__spec__.name
    processes = []
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, f"{rank}.json") for rank in range(agents)]
        try:
            for rank, output in enumerate(outputs):
                command = [sys.executable, "-m", "experiments.processes", module, function.__name__]
                command += [json.dumps(arguments), str(output)]
                command = hosts[rank].wrap(command) if hosts else command
                own = environment | {"RANK": str(rank)}
                processes.append(subprocess.Popen(command, cwd=ROOT, env=own))
            deadline = time.monotonic() + seconds
            while (codes := [process.poll() for process in processes]) != [0] * agents:
                if any(codes) or time.monotonic() > deadline:
                    raise RuntimeError(f"The agents failed or ran out of time: exit codes {codes}")
                time.sleep(0.1)
        finally:
            for process in processes:
                process.kill()
                process.wait()
        return [json.loads(output.read_text()) for output in outputs]


if __name__ == "__main__":
    _, module_name, function_name, encoded, output_path = sys.argv
    job = getattr(importlib.import_module(module_name), function_name)
    Path(output_path).write_text(json.dumps(job(int(os.environ["RANK"]), *json.loads(encoded))))
    if dist.is_initialized():
        dist.barrier()  # rank 0 may host the store
        dist.destroy_process_group()
