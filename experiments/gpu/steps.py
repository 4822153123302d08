"""A step's time and memory under `wrap`, over the bare loop's.

Agent 0 trains. Agent 1 shares its GPU, so it only moves its weights, and computes no gradient.
"""

import time

import torch
import torch.distributed as dist

import actc_torch as actc

from .. import reports
from ..footprint import MemoryWatch, give_gradients
from ..large_models import EmulatedAdamW, count_entries, make_model
from ..processes import run_agents
from .trainings import LIMIT, mixed_precision

#: For each size, the windows in a batch.
BATCHES = {"124M": 16, "1B": 4}
#: On loopback, `wrap` takes a round after every step unless it has a budget.
SETTINGS = {"rounds": {"overhead": None}, "shared model": {"bit_budget": 0.1}}
_SETTLING, _TIMED = 13, 11  # steps. The second is the cycle of 2 agents at that budget.
_BYTES_ON_THE_GPU = 48  # for each parameter, of both agents with their activations and rounds


def timed(step, counts, is_cuda):
    """The seconds of a step, and the most bytes on the GPU."""
    if is_cuda:
        torch.cuda.reset_peak_memory_stats()
    for count in counts:
        start = time.perf_counter()
        for _ in range(count):
            step()
        if is_cuda:
            torch.cuda.synchronize()
    return (time.perf_counter() - start) / count, is_cuda and torch.cuda.max_memory_allocated()


def agent(rank, size, batch, counts, device):
    dist.init_process_group("gloo")
    with torch.device(device):
        model = give_gradients(make_model(size))
        windows = torch.randint(model.embedding.num_embeddings, (batch, model.size.context + 1))
    inner = (EmulatedAdamW if rank else torch.optim.AdamW)(model.parameters(), 1e-4, fused=True)
    optimizer, is_cuda, copy = inner, device == "cuda", 4 * count_entries(model)

    def step():
        if not rank:
            optimizer.zero_grad()
            with mixed_precision(device):
                model.loss(windows).backward()
        optimizer.step()

    (bare, bare_bytes), rows = timed(step, counts, is_cuda), []
    for name, options in SETTINGS.items():
        watch = MemoryWatch()
        optimizer = actc.wrap(inner, model, **options)
        seconds, nbytes = timed(step, counts, is_cuda)
        waited = optimizer.stats()["wait_seconds"] / sum(counts)
        figures = seconds / bare, (nbytes - bare_bytes) / copy, watch.peak / copy
        times = f"{1e3 * bare:.0f}", f"{1e3 * waited:.0f}"
        rows.append([size, name, *times, *(f"{each:.2f}" for each in figures)])
        optimizer.close()
    return rows


def fits(size):
    with torch.device("meta"):
        entries = count_entries(make_model(size))
    return _BYTES_ON_THE_GPU * entries < torch.cuda.get_device_properties(0).total_memory


def measure(arguments):
    jobs = [("2M", 1, (1, 2))]
    if not arguments.quick:
        jobs = [(size, n, (_SETTLING, _TIMED)) for size, n in BATCHES.items() if fits(size)]
    rows = [
        [arguments.hardware, *row]
        for job in jobs
        for row in run_agents(agent, 2, *job, arguments.device, seconds=LIMIT)[0]
    ]
    header = ["device", "parameters", "method", "bare step, ms", "waiting, ms", "`wrap` over it"]
    table = reports.table([*header, "added copies on the GPU", "on the host"], rows)
    reports.publish(reports.output_folder(arguments), "gpu-steps", table)
