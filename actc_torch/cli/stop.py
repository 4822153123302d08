"""End a running job on all its hosts, each of which saves a checkpoint first."""

import argparse
import contextlib
import time

from ..launching.supervisor import say
from . import running


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "send SIGTERM to the agents, without waiting for their loops to save"
    parser.add_argument("--now", action="store_true", help=text)
    running.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    with running.desk_of_the_job(arguments) as desk:
        status, said = running.status_at(desk), set[str]()
        desk.ask("stop", how="now" if arguments.now else "saving")
        say("Stopping the job on all its hosts.")
        for each in (each for each in status.members if each.state == "absent"):
            say(f"{each.name} is out of reach, and has to be stopped there.")
        with contextlib.suppress(ConnectionError):  # until this host's launcher has ended
            while True:
                time.sleep(0.5)
                for each in running.status_at(desk).members:
                    if each.ignores_stop and each.name not in said:
                        said.add(each.name)
                        say(f"{each.name} {each.remark}. `actc stop --now` ends it at once.")
    say("The job has stopped.")
    return 0
