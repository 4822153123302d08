"""Quality against wall-clock time on slow links. Needs root, for network namespaces."""

from .. import namespaces, reports
from ..processes import run_agents
from . import heats, report
from .field import AGENTS, ALONE, DEFAULTS, JOBS, LINKS, TUNED, jobs_on, timed_as


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB")
    arguments = parser.parse_args()
    jobs, links, names, repeats, shrink = arguments.jobs, list(LINKS), [], 3, 1
    if arguments.quick:
        jobs, links, names = ["MLP, IID"], ["100 Mbit/s"], [ALONE, TUNED, "DDP", DEFAULTS]
        repeats, shrink = 1, 0.01
    if missing := {timed_as(job) for job in jobs} - set(jobs):
        parser.error(f"add {missing} to --jobs: the steps of a skewed job are timed on it")
    ddp, timings = run_agents(heats.score_ddp, AGENTS, jobs, shrink)[0], {}
    for link in links:
        heat = link, {job: ddp[job] for job in jobs_on(link) if job in ddp}, names, repeats, shrink
        with namespaces.network(AGENTS, LINKS[link].round_trip_ms) as hosts:
            timings[link] = run_agents(heats.on_a_link, AGENTS, *heat, hosts=hosts)[0]
        if not arguments.quick:
            reports.keep_raw("race", [ddp, timings])
    counts = run_agents(heats.count_steps, AGENTS, ddp, timings, shrink)[0]
    if not arguments.quick:
        reports.keep_raw("race", [ddp, timings, counts])
    publish(reports.output_folder(arguments), ddp, timings, counts)


def publish(folder, ddp, timings, counts):
    results = ddp, timings, counts
    reports.publish(folder, "race", report.finishes(*results), report.chart(*results))
    reports.publish(folder, "race-steps", report.steps(timings))


if __name__ == "__main__":
    main()
