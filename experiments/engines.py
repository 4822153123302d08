"""The time of a step over ZeroMQ with encryption, against gloo on the same links. Needs root."""

import contextlib
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.launching.store import GlooStore

from . import namespaces, reports
from .launchers import ENGINES
from .networks.lab import launch, machines

RATES = (100, 1000)  # Mbit/s
REPEATS, STORE_PORT = 3, 29500
#: The number of matrices of a million entries, the seconds of computing, the steps, and options.
CASES = {
    "shared model, cycle 4": (12, 0.25, 24, {"cycle": 4, "parts": 4, "delay": 4}),
    "a round in each step, eden:2": (12, 0.25, 8, {"compressor": "eden:2"}),
    "nothing but the link": (1, 0, 40, {"compressor": "none"}),
}


@contextlib.contextmanager
def on(engine):
    """Agents under `actc launch` can also meet at a store of their own, and then use gloo."""
    with mock.patch.dict(os.environ):
        if engine == "gloo":
            del os.environ["ACTC_ROUTER"], os.environ["GLOO_SOCKET_IFNAME"]
            os.environ["ACTC_STORE"] = f"{os.environ['MASTER_ADDR']}:{STORE_PORT}"
        yield


def time_case(matrices, computing, steps, options):
    """The seconds of a step, and a checksum of the parameters."""
    tensors = [torch.zeros(1000, 1000) for _ in range(matrices)]
    generator = torch.Generator().manual_seed(dist.get_rank())
    update = torch.randn(1000, 1000, generator=generator)
    communicator = actc.ACTCCommunicator(tensors, "complete", **options)
    for step in range(-4, steps):
        if not step:
            start = time.perf_counter()
        time.sleep(computing)
        torch._foreach_add_(tensors, [update] * matrices)
        communicator.step()
    seconds = (time.perf_counter() - start) / steps
    communicator.close()
    return seconds, sum(int(tensor.view(torch.int32).sum()) for tensor in tensors)


def agent(repeats):
    dist.init_process_group("gloo")
    _store, rows = GlooStore(port=STORE_PORT) if dist.get_rank() == 0 else None, []
    raw = {}
    for mbit in RATES:
        for name, case in CASES.items():
            found = {engine: [] for engine in ENGINES}
            for engine in ENGINES * repeats:
                namespaces.limit_uplink(mbit)
                dist.barrier()
                with on(engine):
                    found[engine].append(time_case(*case))
            gloo, ours = (statistics.median(s for s, _ in found[engine]) for engine in ENGINES)
            raw[f"{name}, {mbit}"] = found
            is_same = len({checksum for runs in found.values() for _, checksum in runs}) == 1
            cells = [f"{1e3 * gloo:.0f}", f"{1e3 * ours:.0f}", f"**{ours / gloo:.2f}**"]
            rows.append([name, f"{mbit:,}", *cells, "yes" if is_same else "NO"])
    reports.keep_raw("engines", raw)
    Path("rows.json").write_text(json.dumps(rows))


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    job = f"-m experiments.engines agent {1 if arguments.quick else REPEATS}"
    with tempfile.TemporaryDirectory() as folder, machines(Path(folder), 2) as hosts:
        launch(hosts[0], hosts[1:], job, "--invite")
        for machine in hosts:
            machine.end()
        rows = json.loads((hosts[0].disk / "rows.json").read_text())
    header = ["job", "Mbit/s", "gloo, ms", "ZeroMQ, ms", "ratio", "same parameters"]
    reports.publish(reports.output_folder(arguments), "engines", reports.table(header, rows))


if __name__ == "__main__":
    agent(int(sys.argv[2])) if sys.argv[1:2] == ["agent"] else main()
