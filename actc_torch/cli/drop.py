"""Remove a host from a running job. The others go on."""

import argparse
import time

from .._utils.announcing import printable
from ..errors import ACTCError
from ..launching.supervisor import say
from . import running

_PATIENCE = 30.0  # seconds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the host's, as `actc status` shows it")
    running.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    name, deadline = arguments.name, time.monotonic() + _PATIENCE
    with running.desk_of_the_job(arguments) as desk:
        if problem := desk.ask("drop", name=name):
            raise ValueError(printable(problem))
        while any(e.host == name and e.state != "dropped" for e in running.status_at(desk).members):
            if time.monotonic() > deadline:
                raise ACTCError(
                    f"This host is cut off from the job. It drops {name} as soon as it is back."
                )
            time.sleep(0.25)
    say(f"{name} is no longer in the job.")
    return 0
