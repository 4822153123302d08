"""Quality at the bits that real jobs have: `wrap` with a `bit_budget`, against DDP and peers."""

import contextlib
from pathlib import Path

import torch.distributed as dist

from .. import reports
from ..methods import WRAP
from ..processes import run_agents
from ..quality.ledger import Ledger, MissingError
from ..quality.studies import DDP
from . import report
from .cases import CASES, QUICK_CASES
from .peers import PEERS, peers_of


def read_ledgers(path, cases, running=0, methods=()):
    """One for each number of agents. Only that of the `running` ones makes what it lacks."""
    lines = Path(path).read_text().splitlines()
    return {n: Ledger(lines, n, path, methods * (n == running)) for n in counts(cases.values())}


def counts(cases):
    """The numbers of agents that these cases need. DDP's come first."""
    return sorted({count for case in cases for count in (case.ddp_agents, case.agents)})


def agent(rank, path, is_quick, names, methods):
    dist.init_process_group("gloo")
    cases, agents = QUICK_CASES if is_quick else CASES, dist.get_world_size()
    ledgers = read_ledgers(path, cases, agents, methods)
    dist.barrier()  # all have read the same
    for case in (cases[name] for name in names):
        for results in (case.ddp, case.ours, *(peer.results for peer in peers_of(case))):
            with contextlib.suppress(MissingError):  # it is for another launch
                results(ledgers)


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    methods = [DDP, WRAP, *PEERS]
    parser.add_argument("--methods", nargs="*", choices=methods, default=methods)
    arguments = parser.parse_args()
    folder, cases, names = reports.output_folder(arguments), CASES, arguments.cases
    path = folder.resolve() / "budgets.jsonl"
    if arguments.quick:
        cases, names = QUICK_CASES, list(QUICK_CASES)
        path.unlink(missing_ok=True)
    path.touch()
    for agents in counts(cases[name] for name in names):
        wanted = str(path), arguments.quick, names, arguments.methods
        run_agents(agent, agents, *wanted, seconds=10**5)
    ledgers = read_ledgers(path, cases)
    reports.publish(folder, "budgets", report.quality(cases, ledgers))
    if curve := report.measure_curve(cases, ledgers):
        found = curve, cases, ledgers
        reports.publish(folder, "budgets-peers", report.peers(*found), report.plot(*found))


if __name__ == "__main__":
    main()
