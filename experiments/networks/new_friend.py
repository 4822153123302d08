"""A resume on slow links, at which a third host has no checkpoint."""

import re
import time
from typing import NamedTuple

from actc_torch import load_run

from .. import namespaces
from .lab import launch, machines
from .secrecy import inside
from .watching import watching


class Resume(NamedTuple):
    training: float  # seconds from the last host's command until the first two had stepped
    joined: float  # likewise, until the friend had
    received: float  # all that reached its network card until then, in copies of the weights
    outputs: list[str]


def _received(host):
    def read():
        with open("/proc/thread-self/net/dev") as file:  # noqa: PTH123
            return int(file.read().partition(f"{namespaces.INTERFACE}:")[2].split()[0])

    return inside(host, read)


def resume(folder, job, mbit, **options):
    with machines(folder, 3, at_home=[2], **options) as (first, second, friend):
        for each in (first, second, friend):
            inside(each.host, namespaces.limit_uplink, mbit)
        launch(first, [second], job)
        latest = watching(first)
        first.wait_until(lambda: (latest()["step"] or 0) > 4)
        first.run("actc stop")
        stopped_at = int(re.search(r"saved at step (\d+)", first.end())[1])
        second.end()
        nbytes = sum(p.nbytes for p in load_run(next(first.disk.glob("runs/*"))).parameters())

        launch(first, [second, friend], f"{job} --resume")
        start, before = time.monotonic(), _received(friend.host)
        for each in (first, second):
            each.wait_for("resumes from step")
        latest = watching(first)

        def have_stepped(*names):
            members = latest()["members"]
            return all(members[name]["state"] == "training" for name in names)

        first.wait_until(lambda: have_stepped("host0", "host1") and latest()["step"] > stopped_at)
        training = time.monotonic() - start
        friend.wait_for("rejoined")
        joined, received = time.monotonic() - start, _received(friend.host) - before
        first.wait_until(lambda: have_stepped("host2"))
        first.run("actc stop")
        outputs = [each.end() for each in (first, second, friend)]
        return Resume(training, joined, received / nbytes, outputs)
