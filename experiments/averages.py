"""The average at a precision against the exact one: bytes and scores, ten times in a run."""

import statistics

import torch.distributed as dist

from . import reports
from .methods import WRAP, Run
from .processes import bytes_written, run_agents
from .tasks import Workload

AGENTS, PRECISION, LOOKS = 4, 0.005, 10
TASKS = {
    "MLP, IID": {},
    "MLP, Dirichlet 0.1": {"dirichlet": 0.1},
    "GPT, by kind": {
        "model": "gpt",
        "steps": 1020,
        "by_kind": True,
        "optimizer": "adamw",
        "lr": 0.02,
    },
}
METHODS = {"wrap": WRAP, "defaults": "ACTC, defaults"}


def look(run, precision):
    before = bytes_written()
    with run.optimizer.averaged(run.model, precision=precision):
        return bytes_written() - before, run.task.score()


def agent(rank, cases):
    dist.init_process_group("gloo")
    results = []
    for workload, method in cases:
        run, looks = Run(method, Workload(**workload), overhead=None), []
        for _ in range(LOOKS):
            run.train(run.workload.steps // LOOKS)
            looks.append([*look(run, None), *look(run, PRECISION)])
        run.close()
        results.append(looks)
    return results


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    names = [(task, method) for task in TASKS for method in METHODS]
    changes = {"seed": arguments.seed} | ({"model": "mlp", "steps": 20} if arguments.quick else {})
    names = names[:1] if arguments.quick else names
    cases = [(TASKS[task] | changes, METHODS[method]) for task, method in names]
    rows = []
    for name, looks in zip(names, run_agents(agent, AGENTS, cases)[0], strict=True):
        shares = [near / exact for exact, _, near, _ in looks]
        gaps = [abs(near - exact) for _, exact, _, near in looks]
        digits = 4 if name[0].startswith("GPT") else 2
        rows.append([
            *name,
            f"{statistics.mean(shares):.2f}, {max(shares):.2f}",
            f"{statistics.mean(gaps):.{digits}f}, {max(gaps):.{digits}f}",
        ])  # fmt: skip
    header = ["task", "options", "share of the bytes: mean, most", "gap in the score: mean, most"]
    reports.publish(reports.output_folder(arguments), "averages", reports.table(header, rows))


if __name__ == "__main__":
    main()
