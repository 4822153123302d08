"""What a round costs without the wire: time, memory and start-up."""

import math
import statistics
import time
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib.figure import Figure

import actc_torch as actc

from . import reports
from .processes import run_agents

SPECS = ("qsgd:4", "eden:1")
MANY_TENSORS = 2000


def parameters(size, tensors):
    return [torch.full((size // tensors,), 0.5, requires_grad=True) for _ in range(tensors)]


def processor_seconds(call):
    """Of this thread alone, which leaves out waiting for the wire."""
    dist.barrier()
    start = time.thread_time()
    call()
    return time.thread_time() - start


def wire_seconds(rank, nbytes, repeats):
    """What this thread spends on handing that many bytes to gloo, with no ACTC."""
    outgoing, incoming = torch.zeros(2, nbytes, dtype=torch.uint8)
    pieces, seconds = math.ceil(nbytes / 2**20), []
    for _ in range(repeats):
        works = [dist.irecv(part, 1 - rank, tag=k) for k, part in enumerate(incoming.chunk(pieces))]

        def send(works=works):
            works += [
                dist.isend(part, 1 - rank, tag=k) for k, part in enumerate(outgoing.chunk(pieces))
            ]

        seconds.append(processor_seconds(send))
        for work in works:
            work.wait()
    return statistics.median(seconds)


def time_rounds(rank, cases, repeats):
    dist.init_process_group("gloo")
    results = []
    for spec, size, tensors in cases:
        parts = parameters(size, tensors)
        source, target = torch.randn(size), torch.zeros(size)
        inner = torch.optim.SGD(parts, lr=1e-3)
        optimizer = actc.ACTCOptimizer(inner, compressor=spec)
        rounds, copies = [], []
        for _ in range(repeats + 1):
            with torch.no_grad():  # stands in for the inner step, which has no gradients to use
                torch._foreach_add_(parts, source.split(size // tensors), alpha=1e-3)
            rounds.append(processor_seconds(optimizer.step) - processor_seconds(inner.step))
            copies.append(processor_seconds(lambda a=target, b=source: a.copy_(b)))
        wire = wire_seconds(rank, actc.make_compressor(spec).nbytes(size), repeats)
        results.append([statistics.median(rounds[1:]) - wire, statistics.median(copies[1:])])
        optimizer.close()
        del optimizer
    return results


def resident_bytes(field):
    line = next(
        x for x in Path("/proc/self/status").read_text().splitlines() if x.startswith(field)
    )
    return 1024 * int(line.split()[1])


def measure_memory(rank, spec, size):
    """Peak extra memory less the messages, and the messages, as multiples of the parameters."""

    def train(parts):
        optimizer = actc.ACTCOptimizer(torch.optim.SGD(parts, lr=1e-3), "complete", spec)
        for _ in range(2):
            with torch.no_grad():
                parts[0].add_(rank + 1)
            optimizer.step()
        return optimizer

    train(parameters(1000, 1)).close()  # loads the kernels: a fixed cost, counted apart
    parts = parameters(size, 1)
    with torch.no_grad():
        parts[0].add_(rank)  # so that the start has to broadcast
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_bytes("VmRSS")
    optimizer = train(parts)
    messages = actc.make_compressor(spec).nbytes(size) * (
        1 + len(optimizer.topology.in_neighbours(0))
    )
    return [(resident_bytes("VmHWM") - before - messages) / (4 * size), messages / (4 * size)]


def time_start(rank):
    """Seconds and bytes that building the optimizer and its first step add, in a new process."""
    torch.manual_seed(rank)
    model = torch.nn.Linear(1300, 1300)
    inner = torch.optim.SGD(model.parameters(), lr=1e-3)
    model(torch.ones(1300)).sum().backward()
    inner.step()
    dist.init_process_group("gloo")
    dist.barrier()
    start, before = time.perf_counter(), resident_bytes("VmRSS")
    optimizer = actc.ACTCOptimizer(inner)
    optimizer.step()
    return [time.perf_counter() - start, resident_bytes("VmRSS") - before]


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    sizes = [200_000] if arguments.quick else [1_700_000, 17_000_000, 170_000_000]
    specs = SPECS[:1] if arguments.quick else SPECS
    cases = [(spec, size, 1) for spec in specs for size in sizes]
    cases += [(spec, sizes[len(sizes) // 2], MANY_TENSORS) for spec in specs]
    times = run_agents(time_rounds, 2, cases, 2 if arguments.quick else 9)[0]

    rows = []
    for (spec, size, tensors), (round_, copy) in zip(cases, times, strict=True):
        row = [f"`{spec}`", f"{size / 1e6:g} million", f"{tensors:,}", f"{1e3 * round_:.1f}"]
        row += [f"{1e3 * copy:.1f}", f"{round_ / copy:.1f}"]
        for agents in (2, 4):
            if tensors > 1 or (arguments.quick and agents > 2):
                row.append("")
                continue
            extra, messages = max(run_agents(measure_memory, agents, spec, size))
            row.append(f"{extra:.2f} + {messages:.2f}")
        rows.append(row)
    header = ["compressor", "parameters", "tensors", "round, ms", "copy, ms", "round / copy"]
    header += ["memory, 1 neighbour", "memory, 3 neighbours"]
    starts = [max(run_agents(time_start, 2)) for _ in range(1 if arguments.quick else 3)]
    seconds, memory = sorted(starts)[len(starts) // 2]
    text = reports.table(header, rows)
    text += (
        f"\nBuilding the optimizer and its first step: {seconds:.2f} s and {memory / 1e6:.0f} MB.\n"
    )

    figure = Figure(figsize=(5.5, 3.5), layout="constrained")
    axes = figure.subplots()
    for index, spec in enumerate(specs):
        rounds, copies = zip(*times[index * len(sizes) :][: len(sizes)], strict=True)
        axes.loglog(sizes, [1e3 * t for t in rounds], "o-", label=f"a round of {spec}")
    axes.loglog(sizes, [1e3 * t for t in copies], "o--", color="0.5", label="Tensor.copy_")
    axes.set(xlabel="parameters", ylabel="milliseconds on one thread")
    axes.legend()
    reports.publish(reports.output_folder(arguments), "round-cost", text, figure)


if __name__ == "__main__":
    main()
