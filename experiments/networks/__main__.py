"""`actc launch` behind firewalls and home routers, with hosts that come and go. Needs root."""

import math
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .. import reports
from ..tasks import bible
from . import new_friend, relay_load, watching, week

PACED = "-m experiments.networks.paced_trainer"
MANY_HOSTS = 32


def side_by_side(cases, job):
    def run(folder, function, *arguments):
        folder.mkdir()
        return function(folder, job, *arguments)

    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(len(cases)) as pool:
        runs = [
            pool.submit(run, Path(name, str(k)), *each) for k, each in enumerate(cases.values())
        ]
        return dict(zip(cases, (each.result() for each in runs), strict=True))


def relay():
    cases = [(3, 100, False), (3, 100, True), (MANY_HOSTS, 100, False)]
    with tempfile.TemporaryDirectory() as name:
        command = relay_load.install_without_torch(Path(name))
        loads = relay_load.measure(Path(name), cases, 15, command)
    rows = [
        [hosts, f"{e.connections:,}", f"{e.mbit:.0f}", f"{e.cores:.2f}", f"{e.memory / 1e6:.0f}"]
        for (hosts, *_), e in zip(cases, loads, strict=True)
    ]
    header = ["hosts", "strangers' connections", "carried, Mbit/s", "cores", "peak memory, MB"]
    return reports.table(header, rows)


def status():
    from tests.commands import warm  # 64 processes that each import torch would not fit

    rows, job = [], f"{PACED} 60 --auto --model mlp:700,700 --batch-size 4 --steps 99999 --cycle 8"
    os.environ["ACTC_TEST_SERVERS"] = (servers := tempfile.TemporaryDirectory()).name
    for count in (4, MANY_HOSTS):
        with tempfile.TemporaryDirectory() as name:
            found = watching.watch(Path(name), job, count, 1.0, 40, environment=warm())
        times = (found.seconds.get(each, math.inf) for each in ("slow", "absent", "screened"))
        traffic = (
            f"{8e-6 * found.job_bytes / found.span:.1f}",
            f"{found.status_bytes / found.job_bytes:.2%}",
        )
        rows.append([count, *(f"{each:.0f}" for each in times), *traffic])
    servers.cleanup()
    header = [
        "hosts",
        "slow, s",
        "absent, s",
        "screened, s",
        "a host's traffic, Mbit/s",
        "the status's share",
    ]
    return reports.table(header, rows)


def a_week():
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as text:
        text.write(week.text())
        text.flush()
        found = side_by_side({"week": (week.play,), "one": (week.unbroken,)}, week.job(text.name))
    played, loss = found["week"], found["one"]
    steps = [", ".join(map(str, each)) for each in (played.stopped_at, played.resumed_at)]
    row = [*steps, f"{played.loss:.3f}", f"{loss:.3f}", f"{played.loss / loss - 1:+.1%}"]
    return reports.table(["stopped at", "resumed from", "loss", "unbroken", "gap"], [row])


def friend():
    with tempfile.TemporaryDirectory() as name:
        (text := Path(name, "text.txt")).write_text(bible())
        job = f"train --auto --text {text} --model gpt:512,10,8,32 --batch-size 2 --steps 100000"
        found = new_friend.resume(Path(name), job, 25)
    row = [f"{found.training:.0f}", f"{found.joined:.0f}", f"{found.received:.2f}"]
    header = ["the others train, s", "the friend has joined, s", "copies of the weights received"]
    return reports.table(header, [row])


TABLES = {"relay": relay, "status": status, "week": a_week, "friend": friend}


def main():
    parser = reports.parser_for(__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    for name in ["week"] if arguments.quick else arguments.tables:
        reports.publish(reports.output_folder(arguments), f"network-{name}", TABLES[name]())


if __name__ == "__main__":
    main()
