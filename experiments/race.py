"""Time per step on slow links, for ACTC and its peers. Needs root, for network namespaces."""

import importlib.util
import statistics
import time

import torch
import torch.distributed as dist
from matplotlib.figure import Figure

from . import namespaces, reports
from .methods import ACTC, LOCAL_SGD, Run, Workload
from .processes import run_agents

AGENTS = 4
METHODS = [
    "DDP",
    "decent-dp, one-peer exponential",
    "DDP, fp16 hook",
    "DDP, PowerSGD rank 4",
    *LOCAL_SGD,
    "ACTC, defaults",
    "ACTC, defaults, continue",
    "ACTC, overlap",
    "ACTC, eden:1",
    "ACTC, eden:1, 4 local steps",
    "ACTC, eden:1, 4 local steps, overlap",
    "ACTC, eden:1, 4 local steps, overlap, continue",
    "no communication",
]
HEADLINE_MBIT = 100
WINDOW_SECONDS = 1.5
WARM_UP_STEPS = 4


def timed(run, steps):
    """Milliseconds and kilobytes per step, from a common start until the last agent is done."""
    dist.barrier()
    start, sent = time.perf_counter(), namespaces.bytes_sent()
    run.train(steps)
    dist.barrier()
    return 1e3 * (time.perf_counter() - start) / steps, (
        namespaces.bytes_sent() - sent
    ) / steps / 1e3


def window(method, unlimited, mbit):
    """Whole periods of the method that fill about WINDOW_SECONDS."""
    period = LOCAL_SGD.get(method) or ACTC.get(method, {}).get("local_steps", 1)
    seconds = max(unlimited["unlimited ms"] / 1e3, 8e-3 * unlimited["kB"] / mbit)
    return period * max(1 if period > 1 else 2, round(WINDOW_SECONDS / seconds / period))


def train_unlimited(method, steps):
    run = Run(method, Workload(steps=steps))
    milliseconds, kilobytes = map(mean_over_agents, timed(run, steps))
    result = {"accuracy": run.score(), "unlimited ms": milliseconds, "kB": kilobytes}
    run.close()
    return result


def agent(rank, methods, rates, steps):
    dist.init_process_group("gloo")
    results = {method: {"ms": {}, **train_unlimited(method, steps)} for method in methods}
    # Methods take turns, so that a slow spell of the machine falls on all of them.
    runs = {method: Run(method, Workload(steps=10**6, lr=0.02)) for method in methods}
    for run in runs.values():
        run.train(WARM_UP_STEPS)
    for mbit, repeats in rates:
        namespaces.limit_uplink(mbit)
        for _ in range(repeats):
            for method, run in runs.items():
                milliseconds, kilobytes = timed(run, window(method, results[method], mbit))
                results[method]["ms"].setdefault(mbit, []).append(milliseconds)
                if mbit == HEADLINE_MBIT:  # a shaped link counts every packet's headers
                    results[method].setdefault("shaped kB", []).append(mean_over_agents(kilobytes))
    namespaces.limit_uplink(None)
    for run in runs.values():
        run.close()
    return results


def mean_over_agents(value):
    total = torch.tensor(value)
    dist.all_reduce(total)
    return total.item() / AGENTS


def plot(results):
    shown = {name: each for name, each in results.items() if "continue" not in name}
    times = [statistics.median(each["ms"][str(HEADLINE_MBIT)]) for each in shown.values()]
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if name in ACTC else "0.65" for name in shown]
    bars = axes.barh(list(shown), times, color=colours)
    pairs = zip(times, shown.values(), strict=True)
    axes.bar_label(bars, [f"{t:.0f} ms, {each['accuracy']:.1f}%" for t, each in pairs], padding=3)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(xlabel="milliseconds per step (and test accuracy)", xlim=(0, 1.25 * max(times)))
    figure.suptitle(f"{AGENTS} agents at {HEADLINE_MBIT} Mbit/s: MLP on Fashion-MNIST")
    return figure


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    methods, rates, steps = list(METHODS), [(HEADLINE_MBIT, 9), (10, 1), (1000, 3)], 468
    if arguments.quick:
        methods, rates, steps = ["DDP", "ACTC, defaults"], [(HEADLINE_MBIT, 1)], 8
    elif importlib.util.find_spec("decent_dp") is None:
        print('Leaving out decent-dp. To include it: pip install ".[bench]"')
        methods = [method for method in methods if not method.startswith("decent-dp")]
    with namespaces.network(AGENTS) as hosts:
        results = run_agents(agent, AGENTS, methods, rates, steps, hosts=hosts)[0]
    if not arguments.quick:
        reports.keep_raw("race", results)

    rates, rows = sorted(str(mbit) for mbit, _ in rates), []
    for method, result in results.items():
        times = {rate: statistics.median(result["ms"][rate]) for rate in rates}
        headline = result["ms"][str(HEADLINE_MBIT)]
        gain = statistics.median(results["DDP"]["ms"][str(HEADLINE_MBIT)]) / statistics.median(
            headline
        )
        cells = [f"{times[rate]:,.1f}" for rate in rates]
        cells += [f"{min(headline):.1f} to {max(headline):.1f}", f"{gain:.1f}"]
        kilobytes = statistics.median(result["shaped kB"])
        rows.append([method, *cells, f"{kilobytes:,.0f}", f"{result['accuracy']:.2f}"])
    header = ["method", *(f"ms/step, {rate} Mbit/s" for rate in rates)]
    header += [f"range at {HEADLINE_MBIT}", f"times DDP at {HEADLINE_MBIT}", "kB/step", "accuracy"]
    folder = reports.output_folder(arguments)
    reports.publish(folder, "race", reports.table(header, rows), plot(results))


if __name__ == "__main__":
    main()
