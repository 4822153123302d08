"""What the shared model adds to a host and asks of an accelerator, at real size. Needs Linux.

Four agents on loopback take real fused AdamW steps at 0.1 bits, with fixed gradients.
"""

import contextlib
import ctypes
import gc
import re
import statistics
import tempfile
import threading
import time
from pathlib import Path

import torch
import torch.distributed as dist

import actc_torch as actc
from actc_torch.optim.agent import methods

from . import reports, stand_in
from .large_models import EmulatedAdamW, count_entries, make_model
from .processes import run_agents

AGENTS, BUDGET = 4, 0.1


class MemoryWatch(threading.Thread):
    """The peak of the process's own memory. The kernel's peak would count the libraries' pages."""

    def __init__(self):
        super().__init__(daemon=True)
        gc.collect()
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


def retune(optimizer):
    """As the tuner would on finding one slow uplink, which also cuts the model anew."""
    agent = optimizer.communicator
    choice = agent._state.progress.choice | {"ownership": [0.7, 1.1, 1.1, 1.1]}
    with optimizer._tracker._moving():  # as in a step, or the change would look like a load
        methods.switch(agent._state, agent._coordinator.group, choice)


def warm_up():
    """The libraries and kernels are a fixed cost, and no copy of the parameters."""
    model = give_gradients(make_model("2M"))
    optimizer = actc.wrap(torch.optim.AdamW(model.parameters(), fused=True), model, bit_budget=1)
    for _ in range(8):
        optimizer.step()
    optimizer.close()


def on_the_host(rank, size, folder):
    dist.init_process_group("gloo")
    warm_up()
    model = give_gradients(make_model(size))
    inner, inner_seconds = torch.optim.AdamW(model.parameters(), 1e-4, fused=True), [0.0]
    inner.step()
    inner.register_step_pre_hook(lambda *_: inner_seconds.append(-time.thread_time()))
    inner.register_step_post_hook(lambda *_: inner_seconds.append(time.thread_time()))
    watch, peaks = MemoryWatch(), {}

    @contextlib.contextmanager
    def peak_of(phase):
        watch.peak = 0
        yield
        peaks[phase] = watch.peak / (4 * count_entries(model))

    def train(steps):
        for _ in range(steps):
            optimizer.step()

    with peak_of("training"):
        optimizer = actc.wrap(inner, model, bit_budget=BUDGET)
        cycle, lag = optimizer.options.cycle, optimizer.options.delay + 1
        train(cycle + lag)
        inner_seconds.clear()
        thread, process = time.thread_time(), time.process_time() - watch.seconds
        train(cycle)
        thread, process = time.thread_time() - thread, time.process_time() - watch.seconds - process
        adam = sum(inner_seconds)
    with peak_of("a retune"):
        retune(optimizer)
        train(lag + 1)
    with peak_of("a save"):
        actc.save_checkpoint(folder, model, optimizer)
    with peak_of("a load"):
        train(1)
        actc.load_checkpoint(folder, model, optimizer)
        train(lag + 1)
    with peak_of("an evaluation"), optimizer.shared_model(model, latest=False):
        time.sleep(0.1)
    optimizer.close()
    times = {"adam": adam / cycle, "thread": thread / adam - 1, "process": process / adam - 1}
    return {"entries": count_entries(model), "peaks": peaks} | times


def on_a_device(rank, size, options, steps):
    """Agent 0's parameters are on the stand-in. Its inner optimizer's own work is not counted."""
    dist.init_process_group("gloo")
    model, device = make_model(size), stand_in.AWAY if rank == 0 else "cpu"
    with stand_in.standing_in(has_streams=True) if rank == 0 else contextlib.nullcontext():
        meter = stand_in.meter
        inner = EmulatedAdamW(give_gradients(stand_in.move(model, device)).parameters(), 1e-4)
        inner.step()
        inner.register_step_pre_hook(lambda *_: setattr(meter, "is_paused", True))
        inner.register_step_post_hook(lambda *_: setattr(meter, "is_paused", False))
        before = meter.peak = meter.held
        optimizer, counts = actc.wrap(inner, model, **options), []
        for _ in range(steps):
            start = meter.counts.copy()
            optimizer.step()
            gc.collect()  # the stand-in leaves cycles, which a device would not
            counts.append(meter.counts - start)
        retune(optimizer)
        optimizer.state_dict()
        with optimizer.shared_model(model, latest=False):
            optimizer.close()
    steady = counts[2:]  # the first step also checks what was loaded
    return {
        "launches": max(each["launches"] + each["background launches"] for each in steady),
        "waits": max(each["waits"] + each["background waits"] for each in steady),
        "copies": (meter.peak - before) / (4 * count_entries(model)),
    }


def measure(size):
    with tempfile.TemporaryDirectory() as folder:
        hosts = run_agents(on_the_host, AGENTS, size, folder)
    device = run_agents(on_a_device, AGENTS, size, {"bit_budget": BUDGET}, 22)[0]

    def mean(key):
        return statistics.fmean(each[key] for each in hosts)

    return {
        "parameters": f"{hosts[0]['entries']:,}",
        **{
            f"host's copies: {phase}": f"{max(each['peaks'][phase] for each in hosts):.2f}"
            for phase in hosts[0]["peaks"]
        },
        "a fused AdamW step, ms": f"{1e3 * mean('adam'):.0f}",
        "the training thread, in such steps": f"{mean('thread'):.2f}",
        "all threads, in such steps": f"{mean('process'):.2f}",
        "accelerator's copies": f"{device['copies']:.3f}",
        "most launches in a step": device["launches"],
        "most waits in a step": device["waits"],
    }


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    columns = {size: measure(size) for size in (["12M"] if arguments.quick else ["12M", "124M"])}
    rows = [[name, *(each[name] for each in columns.values())] for name in columns["12M"]]
    table = reports.table(["", *columns], rows)
    reports.publish(reports.output_folder(arguments), "footprint", table)


if __name__ == "__main__":
    main()
