"""Start the trainer or your script, on this host alone or together with others."""

import argparse
import os
from pathlib import Path

from .._utils.hashing import fingerprint
from .._utils.streams import forgiving_a_full_disk
from ..launching.messages import DEFAULT_MAX_AGENTS
from ..launching.supervisor import Job, Supervisor
from . import hosts, train
from .shared import natural, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    hosts.add_arguments(parser, default_wait=1800)
    add = parser.add_argument
    add("--agents-per-host", type=positive_int, default=1, metavar="N", help="here (default 1)")
    add(
        "--max-restarts", type=natural, metavar="N",
        help='of the run (default 0), or with on_failure="continue" of each agent (default 10)',
    )  # fmt: skip
    add(
        "--max-agents", type=positive_int, default=DEFAULT_MAX_AGENTS, metavar="N",
        help=f"on the first host: the most that the job may grow to (default {DEFAULT_MAX_AGENTS})",
    )  # fmt: skip
    add("-m", "--module", action="store_true", help="the job names a module, as for python -m")
    add("job", nargs=argparse.REMAINDER, help="train ARGUMENTS, or SCRIPT.py ARGUMENTS")


@forgiving_a_full_disk()
def run(arguments: argparse.Namespace) -> int:
    words = arguments.job[1:] if arguments.job[:1] == ["--"] else arguments.job
    if not words:
        raise ValueError("Say what to start, as in `actc launch --hosts 2 train --auto`.")
    if "ACTC_STORE" in os.environ or "RANK" in os.environ:
        raise ValueError("actc launch brings its own store and ranks. Unset ACTC_STORE and RANK.")
    job = Job(words, arguments.agents_per_host, arguments.max_restarts, arguments.host)
    if arguments.module:
        job.arguments = ["-m", *words]
    elif words[0] == "train":
        others = arguments.join or arguments.invite or (arguments.hosts or 1) > 1
        job = train.as_job(words[1:], job, is_alone=job.agents == 1 and not others)
    elif not Path(words[0]).exists():
        raise ValueError(f"There is no script {words[0]}. Give its path, or `train`.")
    job_arguments = ["--agents-per-host", str(job.agents)] * (job.agents > 1)
    if arguments.max_restarts is not None:
        job_arguments += ["--max-restarts", str(arguments.max_restarts)]
    job_arguments += ["-m"] * arguments.module + words
    setup, secrecy = hosts.make_setup(arguments)
    setup.signature, setup.max_agents = fingerprint(words), arguments.max_agents
    setup.max_restarts = job.max_restarts or 0
    code = Supervisor(job, hosts.start_host(arguments, setup, secrecy, job_arguments)).run()
    if not code:
        secrecy.withdraw()
    return code
