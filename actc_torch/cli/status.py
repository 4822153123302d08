"""Show the whole of a running job: its progress, its members, and what limits it."""

import argparse
import contextlib
import json
import sys
import time
from dataclasses import asdict

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from .._utils.announcing import printable, show_seconds
from ..launching.status import Member, Status
from . import running

_REFRESH = 2.0  # seconds
_COLOURS = {"training": "green", "screened": "red", "absent": "red", "failed": "red"}
_COLOURS |= dict.fromkeys(("left", "dropped"), "dim")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--watch", action="store_true", help="keep it fresh until the job ends")
    parser.add_argument("--json", action="store_true", help="for scripts; one line each time")
    running.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    console = Console()
    with running.desk_of_the_job(arguments) as desk, contextlib.ExitStack() as stack:
        status, live = running.status_at(desk), None
        if arguments.watch and console.is_terminal and not arguments.json:
            live = stack.enter_context(Live(console=console, auto_refresh=False))
        while True:
            if arguments.json:
                print(json.dumps(asdict(status)), flush=True)
            elif live:
                live.update(draw(status), refresh=True)
            else:
                console.print(draw(status))
            if not arguments.watch:
                return 0
            time.sleep(_REFRESH)
            try:
                status = running.status_at(desk)
            except ConnectionError:
                break
    print("The job has ended on this host.", file=sys.stderr)
    return 0


def _text(text: str, style: str = "") -> Text:
    """Much of it comes from other hosts, so none is read as markup or as a control code."""
    encoding = sys.stdout.encoding or "utf-8"
    return Text(printable(text).encode(encoding, "replace").decode(encoding), style)


def draw(status: Status) -> RenderableType:
    """What matters most comes first, since a large job's table may not fit the screen."""
    parts: list[RenderableType] = [_progress(status), _verdict(status)]
    if status.members:
        parts += ["", _members(status.members)]
    if scored := [each for each in status.members if "validation_untrained" in each.figures]:
        parts += ["", _validation(scored)]
    return Group(*parts)


def _progress(status: Status) -> RenderableType:
    words = status.state.capitalize()
    if status.step is not None:
        words += f" at the {status.pace} pace: step {status.step:,}"
    if not (status.last_step and status.step is not None):
        return _text(words, "bold")
    left = "" if status.seconds_left is None else f"{show_seconds(status.seconds_left)} left"
    line = Table.grid(padding=(0, 2))
    bar = ProgressBar(status.last_step, status.step, width=14)
    line.add_row(_text(f"{words} of {status.last_step:,}", "bold"), bar, left)
    return line


def _verdict(status: Status) -> RenderableType:
    lines = Table.grid(padding=(0, 1))
    lines.add_row("Limit:", _text(status.limit))
    lines.add_row("Help:", _text(status.advice))
    for each in status.members:
        if each.remark:
            lines.add_row("Note:", _text(f"{each.name} {each.remark}."))
    return lines


def _table(*columns: str) -> Table:
    """A column whose name begins with > is set to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in columns:
        if name.startswith(">"):
            table.add_column(name[1:], justify="right", no_wrap=True)
        else:
            table.add_column(name, no_wrap=name == "state", overflow="fold")
    return table


def _figure(member: Member, name: str) -> str:
    if name not in member.figures:
        return ""
    return "NaN" if (value := member.figures[name]) is None else f"{value:#.4g}"


def _members(members: list[Member]) -> Table:
    table = _table("member", "state", "device", ">steps/s", ">share", ">loss", ">Mbit/s", "route")
    for each in members:
        state = "slow" if each.is_slow and each.state == "training" else each.state
        link = " of ".join(
            f"{x:.3g}" if x < 100 else f"{x:.0f}" for x in (each.sent_mbit, each.uplink_mbit) if x
        )
        table.add_row(
            _text(each.name),
            _text(state, _COLOURS.get(state, "yellow")),
            _text(each.device[:20]),
            f"{each.steps_per_second:.3g}" if each.steps_per_second else "",
            f"{each.share:.0%}" if each.steps_per_second else "",
            _figure(each, "loss"),
            link if each.sent_mbit else "",
            _text(each.route),
        )
    return table


def _validation(members: list[Member]) -> Table:
    table = _table("loss on the validation data of", ">untrained", ">now")
    for each in members:
        scores = (_figure(each, name) for name in ("validation_untrained", "validation_loss"))
        table.add_row(_text(each.name), *scores)
    return table
