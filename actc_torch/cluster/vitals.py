"""An agent's *vitals*, which are what `actc status` shows of it, and the names of agents' hosts."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

#: The name of each rank's host, in a job of `actc launch` on several hosts.
host_names: dict[int, str] = {}


class Vitals(NamedTuple):
    """Rates are for a second, and are 0 until they are known."""

    rank: int
    #: It is "waiting" for other agents, or its loop has "paused", as for an evaluation.
    state: Literal["starting", "fetching", "training", "waiting", "paused"] = "starting"
    device: str = ""
    has_own_pace: bool = False
    step: int = 0  # of the job, as are the next two
    last_step: int = 0
    job_speed: float = 0.0
    speed: float = 0.0  # the steps that it would take if it never waited
    rate: float = 0.0  # those that it has lately taken
    sending: float = 0.0  # bytes, as is the next
    uplink: float = 0.0
    cycle: int = 0
    fetched: float = 0.0  # the share of what it has to fetch
    left_out: int = 0  # its reports that an owner has refused
    left_out_at: int = 0  # a step
    fault: str = ""  # the reason for the last of those
    is_screened: bool = False  # that was only just now
    #: After `actc stop`: whether its loop has gone on regardless, and has saved since.
    stop: Literal["", "ignored", "saved"] = ""
    figures: dict[str, float] = {}  # noqa: RUF012  (from `optimizer.report`)


def whose(ranks: Iterable[int]) -> str:
    """The end of a message that names these agents. It is empty if their hosts are not known."""
    known = [f"{rank} is on {host_names[rank]}" for rank in sorted(ranks) if rank in host_names]
    return f" Agent {', '.join(known)}." if known else ""


def hosts_of(ranks: Iterable[int]) -> str:
    """Likewise, in brackets behind a list of ranks."""
    names = dict.fromkeys(host_names[rank] for rank in ranks if rank in host_names)
    return f" ({', '.join(names)})" if names else ""
