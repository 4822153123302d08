"""Test accuracy of ACTC beside DDP and the strongest peers, over seeds, on an unlimited link."""

import itertools
import statistics
import sys
from dataclasses import replace

import torch.distributed as dist
from matplotlib.figure import Figure

from . import reports
from .methods import Run, Workload
from .processes import run_agents

SPLITS = {"IID": None, "Dirichlet 0.1": 0.1}
EXAMPLES = 468 * 4  # batches in all: two epochs, however many agents share them

SGD = {
    name: (name, {})
    for name in (
        "DDP",
        "DDP, PowerSGD rank 4",
        "local SGD, every 16 steps",
        "ACTC, defaults",
        "ACTC, eden:1, 4 local steps",
        "ACTC, eden:1, 4 local steps, overlap",
    )
}
ADAM = {
    "DDP, lr 0.001": ("DDP", {}),
    "DDP, lr 0.002": ("DDP", {"lr": 2e-3}),
    "ACTC, lr 0.001": ("ACTC, defaults", {}),
    "ACTC, lr 0.001, shared moments": ("ACTC, defaults", {"share_moments": 64}),
    "ACTC, lr 0.002": ("ACTC, defaults", {"lr": 2e-3}),
    "ACTC, lr 0.002, shared moments": ("ACTC, defaults", {"lr": 2e-3, "share_moments": 64}),
}
#: name: (rows, models, agent counts, workload)
STUDIES = {
    "accuracy": (SGD, {"MLP": "mlp:1024,512", "CNN": "cnn"}, (4, 8), Workload()),
    "adam": (ADAM, {"MLP": "mlp"}, (4,), Workload(optimizer="adam", lr=1e-3)),
}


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


def measure(rows, models, counts, workload, seeds, batches):
    """results[row][setting] is a list over seeds."""
    results = {row: {} for row in rows}
    for agents in counts:
        cases = list(itertools.product(models, SPLITS, rows, range(seeds)))
        jobs = []
        for model, split, row, seed in cases:
            method, changes = rows[row]
            changes = changes | {"model": models[model], "dirichlet": SPLITS[split], "seed": seed}
            jobs.append((method, vars(replace(workload, steps=batches // agents, **changes))))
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
    parser = reports.parser_for(__doc__)
    parser.add_argument("--only", choices=STUDIES)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else STUDIES:
        rows, models, counts, workload = STUDIES[name]
        if arguments.quick:
            results = measure(rows, {"CNN": "cnn"}, (2,), workload, 1, 8)
        else:
            results = measure(rows, models, counts, workload, 3, EXAMPLES)
            reports.keep_raw(name, results)
        lines = [
            [setting, *(_summary(results[row][setting]) for row in rows)]
            for setting in next(iter(results.values()))
        ]
        text = reports.table(["setting", *rows], lines)
        reports.publish(reports.output_folder(arguments), name, text, plot(results))


def _summary(values):
    return f"{statistics.mean(values):.2f} ± {statistics.pstdev(values):.2f}"


if __name__ == "__main__":
    main()
