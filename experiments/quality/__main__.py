"""Quality against bytes sent, for wrap and its peers, with every method tuned but ours."""

import itertools
from pathlib import Path

import torch.distributed as dist

from .. import reports
from ..processes import ROOT, run_agents
from .ledger import Ledger
from .studies import COUNTS, METHODS, TASKS, Study

LEDGER = ROOT / "runs" / "quality.jsonl"


def agent(rank, path, tasks, methods):
    dist.init_process_group("gloo")
    lines, agents = Path(path).read_text().splitlines(), dist.get_world_size()
    dist.barrier()  # all have read the same
    ledger = Ledger(lines, agents, path, methods)
    for name, skewed in itertools.product(tasks, (True, False)):
        Study(TASKS[name], skewed, ledger).run_all()


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--agents", nargs="*", type=int, choices=COUNTS, default=COUNTS)
    arguments = parser.parse_args()
    LEDGER.parent.mkdir(exist_ok=True)
    LEDGER.touch()
    for agents in arguments.agents:
        run_agents(agent, agents, str(LEDGER), arguments.tasks, arguments.methods, seconds=10**5)


if __name__ == "__main__":
    main()
