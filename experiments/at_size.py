"""The time of a step of `wrap` with a model of real size, on a slow link.

The model has the shapes of a Transformer. Its gradients are fixed noise, and a sleep stands in for
the forward pass, the backward pass and the optimizer's arithmetic, as a GPU does for its host.
"""

import statistics
import time
from typing import NamedTuple

import torch
import torch.distributed as dist

import actc_torch as actc

from . import namespaces, reports
from .large_models import Sleeper, count_entries, make_model
from .processes import bytes_written, run_agents

AGENTS, MBIT, SLEEP = 4, 25, 0.25


class Job(NamedTuple):
    size: str
    mbit: int = MBIT
    round_trip_ms: int = 0
    sleep: float = SLEEP


# In the second, a round trip is most of a step.
JOBS = Job("31M"), Job("2M", 100, 60, 0.1)


def agent(rank, size, mbit, sleep, settling, timed):
    dist.init_process_group("gloo")
    model = make_model(size)
    torch.manual_seed(1 + rank)
    for tensor in model.parameters():
        tensor.grad = torch.randn_like(tensor)
    sleeper, entries = Sleeper(model, sleep), count_entries(model)
    namespaces.limit_uplink(mbit)
    optimizer = actc.wrap(sleeper.inner, model)
    for _ in range(settling):
        sleeper.step(optimizer)
    written, processor = bytes_written(), time.process_time()
    result = {
        "parameters": entries,
        "step": statistics.fmean(sleeper.step(optimizer) for _ in range(timed)),
        "processor": (time.process_time() - processor) / timed,
        "bits": 8 * (bytes_written() - written) / timed / entries,
        **optimizer.stats(),
    }
    optimizer.close()
    return result


def row(job, settling, timed):
    with namespaces.network(AGENTS, job.round_trip_ms) as hosts:
        arguments = job.size, job.mbit, job.sleep, settling, timed
        results = run_agents(agent, AGENTS, *arguments, hosts=hosts)
    first, step = results[0], statistics.fmean(each["step"] for each in results)
    return [
        f"{first['parameters']:,}",
        job.mbit,
        job.round_trip_ms,
        ", ".join(f"{name} {first[name]}" for name in ("cycle", "parts", "delay")),
        f"{max(each['bits'] for each in results):.3f}",
        f"{1e3 * job.sleep:.0f}",
        f"**{step / job.sleep:.2f}**",
        f"{1e3 * statistics.fmean(each['processor'] for each in results):.0f}",
    ]


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    rows = [row(Job("2M"), 10, 10)] if arguments.quick else [row(job, 20, 120) for job in JOBS]
    header = ["parameters", "Mbit/s", "round trip, ms", "the tuner's choice", "bits", "sleep, ms"]
    header += ["a step over the sleep", "an agent's processor time, ms"]
    reports.publish(reports.output_folder(arguments), "at-size", reports.table(header, rows))


if __name__ == "__main__":
    main()
