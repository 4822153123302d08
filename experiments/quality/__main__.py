"""Quality on a fast link, for wrap and its peers, with every method tuned but ours."""

from pathlib import Path
from statistics import mean, pstdev

import torch.distributed as dist

from .. import reports
from ..methods import DEFAULTS, WRAP
from ..processes import run_agents
from .ledger import Ledger
from .studies import AGENTS, DDP, DILOCO, METHODS, POWER_SGD, QUICK_TASKS, TASKS, Study

SHOWN = {DDP: "DDP", WRAP: "`wrap`", DEFAULTS: "`ACTCOptimizer`"}
SHOWN |= {POWER_SGD: "PowerSGD", DILOCO: "DiLoCo"}


def cell(study, method):
    if method not in study.task.methods:
        return ""
    scores, bits, _ = zip(*study.results(method), strict=True)
    digits = 3 if study.task.is_text else 2
    return f"{mean(scores):.{digits}f} ± {pstdev(scores):.{digits}f} ({mean(bits):.1f})"


def agent(rank, path, is_quick):
    dist.init_process_group("gloo")
    ledger = Ledger(Path(path).read_text().splitlines(), dist.get_world_size(), path, METHODS)
    dist.barrier()  # all have read the same
    rows = []
    for name, task in (QUICK_TASKS if is_quick else TASKS).items():
        for split in ("IID", "by kind" if task.is_text else "Dirichlet 0.1"):
            study = Study(task, split != "IID", ledger)
            rows.append([f"{name}, {split}", *(cell(study, method) for method in SHOWN)])
    return rows


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    path = (folder := reports.output_folder(arguments)).resolve() / "quality.jsonl"
    if arguments.quick:
        path.unlink(missing_ok=True)
    path.touch()
    agents = 2 if arguments.quick else AGENTS
    rows = run_agents(agent, agents, str(path), arguments.quick, seconds=10**5)[0]
    reports.publish(folder, "quality", reports.table(["task", *SHOWN.values()], rows))


if __name__ == "__main__":
    main()
