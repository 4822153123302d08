"""The time to DDP's loss on links that carry as few bits as real jobs have. Needs root."""

import torch.distributed as dist

from .. import namespaces, reports
from ..methods import WRAP
from ..processes import run_agents
from . import report
from .entrants import AGENTS
from .record import DDP_AGENTS, RUNS, TIMINGS, Record
from .timing import LimitedLink

_LONGEST = 4  # of wrap's runs, as a multiple of DDP's steps


def _open(folder, is_quick):
    dist.init_process_group("gloo")
    record = Record(folder, is_quick, dist.get_world_size())
    dist.barrier()  # all have read the same
    return record


def run_ddp(rank, folder, is_quick):
    _open(folder, is_quick).unlimited()


def time_all(rank, folder, is_quick, link):
    record = _open(folder, is_quick)
    uplink = LimitedLink(record.links[link], record.workload)
    timings = {WRAP: uplink.time_wrap(record.target, _LONGEST * record.workload.steps)}
    return timings | {each.name: uplink.time_step(each) for each in record.entrants(link)}


def run_peers(rank, folder, is_quick):
    record = _open(folder, is_quick)
    for link in record.links:
        record.peers(link)


def main():
    arguments = reports.parser_for(__doc__).parse_args()
    folder = reports.output_folder(arguments)
    for path in (folder / TIMINGS, folder / RUNS):
        if arguments.quick:
            path.unlink(missing_ok=True)
        path.touch()
    job = str(folder.resolve()), arguments.quick
    run_agents(run_ddp, DDP_AGENTS, *job)
    record = Record(*job)
    for name, link in record.links.items():
        if name not in record.timings:
            with namespaces.network(AGENTS, link.round_trip_ms) as hosts:
                record.keep_timings(name, run_agents(time_all, AGENTS, *job, name, hosts=hosts)[0])
    run_agents(run_peers, AGENTS, *job)
    record = Record(*job)
    reports.publish(folder, "race", report.finishes(record), report.chart(record))
    reports.publish(folder, "race-steps", report.at_equal_time(record))


if __name__ == "__main__":
    main()
