"""Ways to send a quarter of wrap's bytes, and what each costs in quality."""

import statistics
from dataclasses import replace

import torch.distributed as dist

from . import reports
from .methods import WRAP, Run
from .processes import run_agents
from .tasks import Workload

_MLP = Workload("mlp", lr=0.1)
#: With their seeds.
JOBS = {
    "MLP, IID": (_MLP, 3),
    "MLP, Dirichlet 0.1": (replace(_MLP, dirichlet=0.1), 3),
    "GPT, by kind": (Workload("gpt", 1024, by_kind=True, optimizer="adamw", lr=0.02), 1),
}
WAYS = [
    {"local_steps": 4},
    {"local_steps": 4, "overlap": True},
    {"parts": 4},
    {"parts": 4, "delay": 1},
    {"compressor": "eden:0.5", "parts": 2, "delay": 1},
]


def score(workload, options):
    run = Run(WRAP, workload, overhead=None, **options)
    run.train(workload.steps)
    result = run.score()
    run.close()
    return result


def agent(rank):
    dist.init_process_group("gloo")
    rows = []
    for options in WAYS:
        rows.append([", ".join(f"`{name}={value!r}`" for name, value in options.items())])
        for workload, seeds in JOBS.values():
            scores = [score(replace(workload, seed=seed), options) for seed in range(seeds)]
            rows[-1].append(f"{statistics.mean(scores):.{2 if seeds > 1 else 3}f}")
    return rows


def main():
    parser = reports.parser_for(__doc__)
    if (arguments := parser.parse_args()).quick:
        parser.error("this experiment has no quick form")
    table = reports.table(["options", *JOBS], run_agents(agent, 4)[0])
    reports.publish(reports.output_folder(arguments), "few-bytes", table)


if __name__ == "__main__":
    main()
