"""How soon `actc status` names a slow, an absent and a faulty host, and what it sends for that."""

import contextlib
import math
import time
from typing import NamedTuple

from .lab import Machine, launch, machines
from .secrecy import capturing

# A record's packet also has CURVE's bytes, in a job with a secret, and gets an acknowledgement.
_UNSEEN_BYTES = 33 + 66
_PATIENCE = 90  # seconds
_IS_NAMED = {
    "slow": lambda members: members["host1"]["is_slow"],
    "absent": lambda members: members["host2"]["state"] == "absent",
    "screened": lambda members: members["host3"]["state"] == "screened",
}


class Watched(NamedTuple):
    seconds: dict[str, float]  # until each was named; the screened one from the owner's refusal
    status: dict  # once all were
    job_bytes: int  # at the first host, in both directions
    status_bytes: int
    span: float  # the seconds in which those were counted


def watching(machine):
    """As in a second terminal. It returns a function that gives the latest status."""
    terminal = machine.beside().start("actc status --watch --json")

    def latest():
        lines = terminal.output.split("\n")[:-1]
        return Machine.parse_status(lines[-1]) if lines else None

    return lambda: terminal.wait_until(latest)


def watch(folder, job, count, pause, quiet, **options):
    """The `job` is the paced trainer's, with that `pause`. It first runs for `quiet` seconds."""
    with machines(folder, count, **options) as (first, *others):
        launch(first, others, job, "--insecure")  # so that a capture tells the records apart
        latest = watching(first)

        def is_timed():
            members = latest()["members"].values()
            return len(members) == count and all(each["steps_per_second"] for each in members)

        first.wait_until(is_timed)
        with capturing(first.host, "uplink") as packets, contextlib.ExitStack() as stack:
            began = time.monotonic()
            time.sleep(quiet)
            start, seconds = time.monotonic(), {}
            (others[0].disk / "slow").write_text(str(3 * pause))
            (others[2].disk / "faulty").touch()
            stack.enter_context(others[1].asleep())
            refused = math.inf
            while len(seconds) < 3 and (now := time.monotonic() - start) < _PATIENCE:
                members = (status := latest())["members"]
                seconds = {k: now for k, is_so in _IS_NAMED.items() if is_so(members)} | seconds
                refused = min(refused, now) if "is faulty" in others[2].output else refused
                time.sleep(0.2)
            seconds["screened"] = max(seconds.get("screened", math.inf) - refused, 0)
            span = time.monotonic() - began
        records = [len(each) + _UNSEEN_BYTES for each in packets if b'"vitals"' in each]
        return Watched(seconds, status, sum(map(len, packets)), sum(records), span)
