"""What wrap's corrections add to a round, in processor time and in memory."""

import statistics
import time
from pathlib import Path

import torch
import torch.distributed as dist
from lion_pytorch import Lion

import actc_torch as actc

from . import reports
from .large_models import parameters
from .processes import processor_seconds, resident_bytes, run_agents

TENSORS = 100
OPTIMIZERS = {"SGD": torch.optim.SGD, "AdamW": torch.optim.AdamW, "Lion": Lion}
#: The agent count, and what wrap is given.
CASES = [(2, {}), (4, {}), (8, {}), (4, {"topology": "directed-ring", "compressor": "qsgd:4"})]


def prepared(kind, size):
    """An optimizer whose own state is already there."""
    parts = parameters(size, TENSORS)
    for part in parts:
        part.grad = torch.randn_like(part)
    inner = OPTIMIZERS[kind](parts, lr=1e-3)
    inner.step()
    return inner


def measure(rank, kind, given, size, repeats):
    """Seconds in a round of the defaults and of wrap, and wrap's memory less its messages."""
    dist.init_process_group("gloo")
    (warm := actc.wrap(prepared(kind, 1000), overhead=None, **given)).step()  # loads the kernels
    warm.close()
    inner = prepared(kind, size)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_bytes("VmRSS")
    wrapped = actc.wrap(inner, overhead=None, **given)
    for _ in range(2):
        wrapped.step()
    for buffer in wrapped.state_dict()["actc"]["buffers"]:
        buffer.mul_(1)  # unwritten pages take no memory, and tracking writes a slice a round
    message = wrapped.stats()["bits_per_parameter"] / 32
    messages = message * (1 + len(wrapped.topology.in_neighbours(rank)))
    memory = (resident_bytes("VmHWM") - before) / (4 * size) - messages

    # The time is all that `step` takes beyond the inner step.
    options = wrapped.options
    plain = actc.ACTCOptimizer(prepared(kind, size), options.topology, options.compressor)
    spent = {}
    for optimizer in (plain, wrapped):
        step = optimizer.optimizer.step

        def timed(step=step):
            start = time.thread_time()
            step()
            spent["inner"] = time.thread_time() - start

        optimizer.optimizer.step = timed
    turns = [
        [processor_seconds(optimizer.step) - spent["inner"] for optimizer in (plain, wrapped)]
        for _ in range(1 + repeats)
    ]
    times = [statistics.median(each[1:]) for each in zip(*turns, strict=True)]
    return [options.topology, options.compressor, *times, memory, messages]


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    size, repeats, cases = (200_000, 2, CASES[:1]) if arguments.quick else (17_000_000, 9, CASES)
    rows = []
    for agents, given in cases:
        for kind in OPTIMIZERS:
            results = run_agents(measure, agents, kind, given, size, repeats)
            graph, spec, *figures = zip(*results, strict=True)
            plain, wrapped, _, messages = map(statistics.mean, figures)
            row = [kind, f"{graph[0]}, {agents}", f"`{spec[0]}`", f"{1e3 * plain:.0f}"]
            row += [f"{1e3 * wrapped:.0f}", f"{wrapped / plain:.2f}"]
            rows.append([*row, f"{max(figures[2]):.2f} + {messages:.2f}"])
    header = ["optimizer", "graph", "compressor", "plain, ms", "wrap, ms", "ratio", "memory"]
    reports.publish(reports.output_folder(arguments), "wrap-cost", reports.table(header, rows))


if __name__ == "__main__":
    main()
