"""Finding the running job that `actc status`, `actc stop` or `actc drop` means."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path

from .._utils.announcing import printable
from .._utils.records import from_json
from ..launching.desk import Listing, running_launchers
from ..launching.status import JobFacts, Status, summarise
from ..transport.zeromq.desk import DeskClient
from .shared import positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "of the launcher, if this machine has several (default: the one in this folder)"
    parser.add_argument("--pid", type=positive_int, help=text)


def status_at(desk: DeskClient) -> Status:
    return summarise(from_json(JobFacts, desk.ask("status")))


@contextlib.contextmanager
def desk_of_the_job(arguments: argparse.Namespace) -> Iterator[DeskClient]:
    with contextlib.closing(DeskClient(_choose(arguments.pid).location)) as desk:
        yield desk


def _choose(pid: int | None) -> Listing:
    if not (every := running_launchers()):
        raise ValueError(
            "You have no job running on this machine. Run this on a host of the job, as the user "
            "who started `actc launch` or `actc train` there. A job under torchrun cannot be found."
        )
    if pid:
        meant = [each for each in every if each.pid == pid]
    else:
        meant = [each for each in every if Path(each.folder) == Path.cwd()] or every
    if len(meant) != 1:
        listed = (printable(f"  --pid {each.pid}  {each.name}, in {each.folder}") for each in every)
        raise ValueError("Say which of these launchers you mean:\n" + "\n".join(listed))
    return meant[0]
