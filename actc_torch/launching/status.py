"""From what a launcher knows of the job to what `actc status` says of it. It has no I/O."""

import math
import statistics
from dataclasses import dataclass, field
from typing import Literal

from .._utils.announcing import show_seconds
from ..cluster.vitals import Vitals

_SLOW = 0.5  # of the usual speed
_MUCH_WAITING = 0.2  # of the time
_LONG_CYCLE = 32  # steps, from which a link costs quality
_FULL = 0.6  # of a link's rate, which no plan fills to the brim
_NAMED = 3  # members, in one sentence
_AT_WORK = ("training", "screened", "waiting", "paused")


@dataclass
class HostFacts:
    """One host, as the launcher that was asked sees it."""

    name: str
    state: Literal["present", "absent", "left", "failed", "dropped"] = "present"
    route: str = ""
    away: int = 0  # seconds
    cause: str = ""
    agents: list[Vitals] = field(default_factory=list)  # the last that were heard


@dataclass
class JobFacts:
    """What a launcher answers to `actc status`."""

    job: str = ""  # empty until it has reached the job
    hosts: list[HostFacts] = field(default_factory=list)
    lacking: int = 0  # the hosts that a start waits for
    is_stopping: bool = False
    relay_rate: int = 0  # bytes in a second


@dataclass
class Member:
    """One agent, or a host that has none. The fields are the keys of `actc status --json`."""

    name: str
    host: str
    rank: int | None
    state: str
    device: str
    steps_per_second: float | None
    share: float
    figures: dict[str, float | None]
    route: str
    sent_mbit: float | None
    uplink_mbit: float | None
    is_slow: bool = False
    screened: dict[str, int | str] | None = None
    ignores_stop: bool = False
    remark: str = ""


@dataclass
class Status:
    """The whole job. The fields are the keys of `actc status --json`."""

    version: int
    state: str
    pace: str | None
    step: int | None
    last_step: int | None
    seconds_left: int | None
    limit: str
    advice: str
    members: list[Member]


def summarise(facts: JobFacts) -> Status:
    pairs = [(host, each) for host in facts.hosts for each in host.agents or [None]]  # type: ignore[list-item]
    members = [_member(*pair) for pair in pairs]
    working = [
        (m, v) for m, (_, v) in zip(members, pairs, strict=True) if v and m.state in _AT_WORK
    ]
    _compare(working)
    # This host's own are the freshest.
    lead = max(working, key=lambda each: (each[0].route == "here", each[1].step), default=None)
    state = "training" if lead else "gathering" if facts.lacking or not facts.job else "starting"
    status = Status(
        1, "stopping" if facts.is_stopping else state, None, None, None, None,
        *_limit(facts, members, working), members,
    )  # fmt: skip
    if lead and (job := lead[1]):
        status.pace, status.step = "own" if job.has_own_pace else "common", job.step
        status.last_step = job.last_step or None
        if job.last_step and job.job_speed > 0:
            status.seconds_left = round(max(job.last_step - job.step, 0) / job.job_speed)
    return status


def _member(host: HostFacts, vitals: Vitals | None) -> Member:
    name = host.name if len(host.agents) < 2 or not vitals else f"{host.name}/{vitals.rank}"
    own, is_present = vitals or Vitals(0), host.state == "present"
    state = "screened" if own.is_screened else own.state
    member = Member(
        name, host.name, vitals and vitals.rank, state if is_present else host.state, own.device,
        _known(own.speed * is_present), 0.0,
        {key: value if math.isfinite(value) else None for key, value in own.figures.items()},
        host.route, _known(8e-6 * own.sending * is_present), _known(8e-6 * own.uplink),
    )  # fmt: skip
    remarks = []
    if host.state == "absent":
        remarks.append(f"has been out of reach for {show_seconds(host.away)}")
    if host.state == "failed" and host.cause:
        remarks.append(f"has failed: {host.cause}")
    if member.state == "fetching":
        remarks.append(f"has fetched {own.fetched:.0%} of the model")
    if own.left_out:
        member.screened = {"reports": own.left_out, "step": own.left_out_at, "reason": own.fault}
        remarks.append(f"was screened out near step {own.left_out_at:,}, for {own.fault}")
    if own.stop and is_present:
        member.ignores_stop = True
        remarks.append("trains on until its next checkpoint: its loop ignores should_stop")
    member.remark = ", and ".join(remarks)
    return member


def _known(value: float) -> float | None:
    return float(f"{value:.3g}") if 0 < value < math.inf else None


def _compare(working: list[tuple[Member, Vitals]]) -> None:
    counted = [(member, vitals.rate * (not vitals.is_screened)) for member, vitals in working]
    for member, rate in counted if (total := sum(rate for _, rate in counted)) > 0 else ():
        member.share = round(rate / total, 3)
    usual = statistics.median_high([v.speed for _, v in working if v.speed] or [0])
    for member, vitals in working:
        if 0 < vitals.speed < _SLOW * usual:
            member.is_slow = True
            slow = f"is slow, at {vitals.speed / usual:.0%} of the usual speed"
            member.remark = ", and ".join(filter(None, [slow, member.remark]))


def _names(members: list[Member]) -> str:
    rest = len(members) - _NAMED
    return ", ".join(each.name for each in members[:_NAMED]) + f" and {rest} more" * (rest > 0)


def _limit(
    facts: JobFacts, members: list[Member], working: list[tuple[Member, Vitals]]
) -> tuple[str, str]:
    """What holds the job back the most, and what would help."""

    def that_are(*states: str) -> list[Member]:
        return [each for each in members if each.state in states]

    if not facts.job:
        return "This host has not reached the job yet.", "See what its launcher prints."
    if facts.is_stopping:
        return "The job is stopping.", "Wait until all hosts have saved."
    if facts.lacking:
        return f"The start waits for {facts.lacking} more of its hosts.", "Paste the line there."
    if not working:
        return "The agents are starting.", "Wait until all have loaded the model and the data."
    if that_are("waiting") and (blocking := that_are("absent") or that_are("paused", "starting")):
        return f"The others wait for {_names(blocking)}.", "Look at that host."
    if screened := that_are("screened"):
        advice = "Check the learning rate, the data and the memory there, or use `actc drop`."
        return f"The steps of {_names(screened)} do not count.", advice
    if gone := that_are("absent", "failed"):
        advice = "Wake that host, or run its command again. `actc drop` gives it up."
        return f"The job lacks the work of {_names(gone)}.", advice
    return _limit_of_a_sound_job(facts, working)


def _limit_of_a_sound_job(facts: JobFacts, working: list[tuple[Member, Vitals]]) -> tuple[str, str]:
    job, timed = working[0][1], [(m, v) for m, v in working if v.speed and v.rate]
    waits = [(1 - v.rate / v.speed, m) for m, v in timed]
    waits_much = not job.has_own_pace and max((w for w, _ in waits), default=0) > _MUCH_WAITING
    slowest, fastest = (pick(timed or working, key=lambda e: e[1].speed) for pick in (min, max))
    if waits_much and slowest[1].speed < min(0.8 * fastest[1].speed, 1.25 * slowest[1].rate):
        advice = 'With pace="own", each machine would step at its own speed.'
        return f"All agents step as slowly as {slowest[0].name}.", advice
    filled = [(v.sending / v.uplink, m) for m, v in working if v.uplink > 0]
    use, fullest = max(filled, key=lambda each: each[0], default=(0.0, slowest[0]))
    if not (waits_much or (job.cycle > _LONG_CYCLE and use > _FULL)):
        return "The machines' speed is the limit.", "Another machine would add its speed."
    cost = "the agents wait" if waits_much else f"an exchange takes {job.cycle} steps"
    is_relayed = any(member.route == "relay" for member, _ in working)
    if is_relayed and sum(v.sending for _, v in working) > _FULL * facts.relay_rate:
        advice = "Raise its --rate, or give some hosts --open-port."
        return f"The relay is the limit: {cost}.", advice
    link = f"The uplink of {fullest.name}" if filled else "The network"
    return f"{link} is the limit: {cost}.", "A faster link, or a larger batch, would help."
