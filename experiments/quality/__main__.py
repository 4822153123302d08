"""Quality against bytes sent, for wrap and its peers, with every method tuned but ours."""

import itertools
from pathlib import Path

import torch.distributed as dist

from .. import reports
from ..processes import run_agents
from . import report
from .ledger import Ledger
from .studies import COUNTS, METHODS, QUICK_TASKS, TASKS, Study


def agent(rank, path, is_quick, names, methods, with_remedies):
    dist.init_process_group("gloo")
    lines, agents = Path(path).read_text().splitlines(), dist.get_world_size()
    dist.barrier()  # all have read the same
    ledger, tasks = Ledger(lines, agents, path, methods), QUICK_TASKS if is_quick else TASKS
    for name, skewed in itertools.product(tasks, (True, False)):
        if name in names:
            Study(tasks[name], skewed, ledger).run_all(with_remedies)


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--agents", nargs="*", type=int, choices=COUNTS, default=COUNTS)
    parser.add_argument("--no-remedies", action="store_true", help="leave those runs for later")
    arguments = parser.parse_args()
    folder, tasks, counts = reports.output_folder(arguments), TASKS, COUNTS
    path = folder.resolve() / "quality.jsonl"
    if arguments.quick:
        tasks, counts = QUICK_TASKS, (2,)
        path.unlink(missing_ok=True)
    path.touch()
    wanted = arguments.quick, arguments.tasks, arguments.methods, not arguments.no_remedies
    for agents in counts if arguments.quick else arguments.agents:
        run_agents(agent, agents, str(path), *wanted, seconds=10**5)

    ledgers = [Ledger(path.read_text().splitlines(), agents) for agents in counts]
    cases = itertools.product(tasks, ledgers, (False, True))
    studies = [(name, Study(tasks[name], skewed, ledger)) for name, ledger, skewed in cases]
    reports.publish(folder, "quality", report.quality(studies), report.plot(studies))
    reports.publish(folder, "quality-settings", report.settings(studies))
    reports.publish(folder, "remedies", report.remedies(studies))


if __name__ == "__main__":
    main()
