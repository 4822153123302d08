"""What the shared model adds to a host's memory and processor time, at real size. Needs Linux.

The agents are on loopback. They take real fused AdamW steps at 0.1 bits, with fixed gradients.
"""

import contextlib
import ctypes
import gc
import os
import re
import statistics
import tempfile
import threading
import time
from pathlib import Path

import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch._utils import buffer_pool

from . import reports
from .large_models import count_entries, make_model, shapes_alone
from .processes import run_agents

BUDGET = 0.1
PHASES = "training", "an evaluation", "a save", "a resume"
#: The size, the agents, the pace and ACTC_HOST_COPIES.
JOBS = [
    (size, agents, pace, copies)
    for copies in ("", "2")
    for size, agents, pace in [
        ("12M", 2, "common"), ("12M", 16, "common"), ("12M", 2, "own"),
        ("124M", 2, "common"), ("124M", 4, "common"), ("124M", 2, "own"),
    ]
]  # fmt: skip
BILLION = [("1B", 2, "common", "")]
_SECONDS_PER_BYTE = 5e-10  # of a step at the own pace, for each agent


class MemoryWatch(threading.Thread):
    """The peak of the process's own memory. The kernel's peak would count the libraries' pages."""

    def __init__(self):
        super().__init__(daemon=True)
        gc.collect()
        buffer_pool.release_idle()
        ctypes.CDLL(None).malloc_trim(0)
        self._before, self.peak, self.seconds = self._resident(), 0, 0.0
        self.start()

    @staticmethod
    def _resident():
        return 1024 * int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    def run(self):
        while True:
            now = self._resident() - self._before
            self.peak, self.seconds = max(self.peak, now), time.thread_time()
            time.sleep(0.005)


def give_gradients(model):
    for tensor in model.parameters():
        tensor.grad = tensor.detach().clone()  # a step reads it beside the weights
    return model


def warm_up():
    """The libraries and kernels are a fixed cost, and no copy of the parameters."""
    model = give_gradients(make_model("2M"))
    optimizer = actc.wrap(torch.optim.AdamW(model.parameters(), fused=True), model, bit_budget=1)
    for _ in range(8):
        optimizer.step()
    optimizer.close()


def on_the_host(rank, size, folder, pace, copies):
    """It resumes, if the folder has a checkpoint."""
    os.environ.update(ACTC_HOST_COPIES=copies, LOCAL_WORLD_SIZE=os.environ["WORLD_SIZE"])
    dist.init_process_group("gloo")
    warm_up()
    if size == "1B":
        model, inner = shapes_alone(size)
    else:
        model = give_gradients(make_model(size))
        (inner := torch.optim.AdamW(model.parameters(), 1e-4, fused=True)).step()
    inner_seconds = [0.0]
    inner.register_step_pre_hook(lambda *_: inner_seconds.append(-time.thread_time()))
    inner.register_step_post_hook(lambda *_: inner_seconds.append(time.thread_time()))
    watch, peaks, copy = MemoryWatch(), {}, 4 * count_entries(model)

    @contextlib.contextmanager
    def peak_of(phase):
        watch.peak = 0
        yield
        peaks[phase] = watch.peak / copy

    def train(steps):
        for _ in range(steps):
            optimizer.step()
            if pace == "own":  # it never waits, so the loop gives the background its time
                time.sleep(copy * _SECONDS_PER_BYTE * dist.get_world_size())

    def in_a_cycle():
        inner_seconds.clear()
        before = time.process_time() - watch.seconds
        train(cycle)
        return (time.process_time() - watch.seconds - before - sum(inner_seconds)) / cycle

    is_resume = any(Path(folder).iterdir())
    with peak_of("a resume" if is_resume else "training"):
        optimizer = actc.wrap(inner, model, bit_budget=BUDGET, pace=pace)
        actc.load_checkpoint(folder, model, optimizer)
        cycle, lag = optimizer.options.cycle, optimizer.options.delay + 1
        train(cycle + lag)
        seconds = 0.0 if is_resume else in_a_cycle()
    if not is_resume:
        with peak_of("an evaluation"), optimizer.shared_model(model, latest=False):
            time.sleep(0.1)
        with peak_of("a save"):
            actc.save_checkpoint(folder, model, optimizer)
    if pace == "own":
        optimizer.join()
    optimizer.close()
    return peaks | {"seconds": seconds}


def row_of(size, agents, pace, copies):
    with tempfile.TemporaryDirectory() as folder:
        hosts, again = (run_agents(on_the_host, agents, size, folder, pace, copies) for _ in "12")
    peaks = (max(each.get(phase, 0) for each in hosts + again) for phase in PHASES)
    milliseconds = 1e3 * statistics.fmean(each["seconds"] for each in hosts)
    row = [size, agents, pace, copies or "unset", *(f"{each:.2f}" for each in peaks)]
    print(*row, milliseconds, flush=True)
    return [*row, f"{milliseconds:.0f}"]


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--billion", action="store_true", help="only that; it needs 22 GB free")
    arguments = parser.parse_args()
    jobs = BILLION if arguments.billion else [("2M", 2, "common", "2")] if arguments.quick else JOBS
    header = ["parameters", "agents", "pace", "`ACTC_HOST_COPIES`", *PHASES, "processor, ms a step"]
    table = reports.table(header, [row_of(*job) for job in jobs])
    name = "footprint-billion" if arguments.billion else "footprint"
    reports.publish(reports.output_folder(arguments), name, table)


if __name__ == "__main__":
    main()
