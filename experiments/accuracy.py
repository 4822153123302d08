"""Test accuracy of ACTCOptimizer and its peers, over seeds, on an unlimited link."""

import itertools
import statistics
import sys

import torch.distributed as dist
from matplotlib.figure import Figure

from . import reports
from .methods import Run, Workload
from .processes import run_agents

SPLITS = {"IID": None, "Dirichlet 0.1": 0.1}
EXAMPLES = 468 * 4  # batches in all: two epochs, however many agents share them

MODELS = {"MLP": "mlp:1024,512", "CNN": "cnn"}
METHODS = (
    "DDP",
    "DDP, PowerSGD rank 4",
    "local SGD, every 16 steps",
    "ACTC, defaults",
    "ACTC, eden:1, 4 local steps",
    "ACTC, eden:1, 4 local steps, overlap",
)


def agent(rank, jobs):
    dist.init_process_group("gloo")
    accuracies = []
    for method, workload in jobs:
        run = Run(method, Workload(**workload))
        run.train(run.workload.steps)
        accuracies.append(run.score())
        run.close()
        if rank == 0:
            print(f"{len(accuracies)}/{len(jobs)} {method}: {accuracies[-1]}", file=sys.stderr)
    return accuracies


def measure(models, counts, seeds, batches):
    """results[row][setting] is a list over seeds."""
    results = {row: {} for row in METHODS}
    for agents in counts:
        cases = list(itertools.product(models, SPLITS, METHODS, range(seeds)))
        jobs = [
            (row, vars(Workload(models[model], batches // agents, SPLITS[split], seed=seed)))
            for model, split, row, seed in cases
        ]
        for (model, split, row, _), value in zip(
            cases, run_agents(agent, agents, jobs)[0], strict=True
        ):
            results[row].setdefault(f"{model}, {agents} agents, {split}", []).append(value)
    return results


def plot(results):
    settings = list(next(iter(results.values())))
    figure = Figure(figsize=(9, 2 + 0.55 * len(settings)), layout="constrained")
    axes = figure.subplots()
    for index, (row, values) in enumerate(results.items()):
        points = [(v, k + 0.13 * index - 0.33) for k, s in enumerate(settings) for v in values[s]]
        axes.scatter(*zip(*points, strict=True), s=14, label=row)
    axes.set_yticks(range(len(settings)), settings)
    axes.set_yticks([k + 0.5 for k in range(len(settings))], minor=True)
    axes.grid(axis="y", which="minor")
    axes.invert_yaxis()
    axes.set_xlabel("test accuracy in percent, one point per seed")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    return figure


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    if arguments.quick:
        results = measure({"CNN": "cnn"}, (2,), 1, 8)
    else:
        results = measure(MODELS, (4, 8), 3, EXAMPLES)
        reports.keep_raw("accuracy", results)
    lines = [
        [setting, *(_summary(results[row][setting]) for row in METHODS)]
        for setting in results["DDP"]
    ]
    text = reports.table(["setting", *METHODS], lines)
    reports.publish(reports.output_folder(arguments), "accuracy", text, plot(results))


def _summary(values):
    return f"{statistics.mean(values):.2f} ± {statistics.pstdev(values):.2f}"


if __name__ == "__main__":
    main()
