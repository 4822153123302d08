"""The jobs, the links, and who takes part with which settings."""

import importlib.util
from dataclasses import replace
from typing import NamedTuple

from ..methods import PLAIN_DILOCO, WRAP
from ..tasks import Workload

AGENTS = 4
ALONE, PEER, BY_HAND, TUNED = "no communication", "peer", "by hand", "wrap"
DEFAULTS = "ACTCOptimizer's defaults"
#: How much longer than DDP's a schedule may be.
STRETCHES = (1, 1.25, 1.5, 2, 3, 4)


class Link(NamedTuple):
    mbit: int
    round_trip_ms: int = 0


LINKS = {"1 Gbit/s": Link(1000), "100 Mbit/s": Link(100), "20 Mbit/s, 60 ms": Link(20, 60)}
_GPT = Workload("gpt", 1024, optimizer="adamw", lr=0.02)
JOBS = {
    "MLP, IID": Workload(),
    "MLP, skewed": Workload(dirichlet=0.1),
    "GPT, IID": _GPT,
    "GPT, skewed": replace(_GPT, by_kind=True),
}


def jobs_on(link):
    return ["MLP, IID"] if link == "1 Gbit/s" else list(JOBS)


def is_text(job):
    return job.startswith("GPT")


def timed_as(job):
    """How the data is dealt out does not change what a step costs."""
    return job.replace("skewed", "IID")


def reaches(job, score, ddp):
    return score <= 1.02 * ddp if is_text(job) else score >= ddp - 0.5


class Entrant(NamedTuple):
    kind: str
    method: str
    settings: dict
    lr: float | None = None  # if not DDP's

    def workload(self, job, steps):
        return replace(JOBS[job], steps=steps, lr=self.lr or JOBS[job].lr)

    @property
    def period(self):
        return self.settings.get("period", 1)


def entrants(job):
    """DiLoCo's rates are those that the quality benchmark tuned."""
    field = {
        ALONE: Entrant(ALONE, ALONE, {}),
        TUNED: Entrant(TUNED, WRAP, {}),
        "DDP": Entrant(PEER, "DDP", {}),
        "DDP, fp16": Entrant(PEER, "DDP, fp16 hook", {}),
    }
    if is_text(job):
        ranks, periods, lr, outer = (4, 16), (4, 16), 0.01, (0.7, 0.6)
        pins = [("eden:1", 1, 1, delay) for delay in range(3)] + [("eden:1", 1, 2, 1)]
    else:
        ranks, periods, lr = (1, 4), (16, 64), None
        outer = (0.7, 0.8) if JOBS[job].dirichlet else (1.0, 0.6)
        pins = [("eden:1", 1, 2, 1), ("eden:1", 1, 4, 1), ("eden:1", 2, 3, 1), ("eden:1", 3, 3, 1)]
        pins += [("eden:0.5", 1, 6, 2), ("eden:0.5", 3, 4, 1)]
        field[DEFAULTS] = Entrant(BY_HAND, "ACTC, defaults", {})
        local = "ACTC, eden:1, 4 local steps"
        field["ring, 4 local steps"] = Entrant(BY_HAND, local, {})
        if importlib.util.find_spec("decent_dp"):
            field["decent-dp"] = Entrant(PEER, "decent-dp, one-peer exponential", {})
    for rank in ranks:
        field[f"PowerSGD, rank {rank}"] = Entrant(PEER, "DDP, PowerSGD", {"rank": rank})
    for period in periods:
        settings = {"period": period, "outer_lr": outer[0], "outer_momentum": outer[1]}
        field[f"DiLoCo, every {period}"] = Entrant(PEER, PLAIN_DILOCO, settings, lr)
    for pin in pins:
        settings = dict(zip(("compressor", "local_steps", "parts", "delay"), pin, strict=True))
        field[describe(settings)] = Entrant(BY_HAND, WRAP, settings)
    return field


def describe(options):
    if options.get("cycle"):
        shares = f", ownership {list(options['ownership'])}" if options["ownership"] else ""
        listed = ", ".join(f"{name} {options[name]}" for name in ("cycle", "parts", "delay"))
        return f"{options['compressor']}, {listed}{shares}"
    steps = f", {options['local_steps']} local steps" * (options["local_steps"] > 1)
    return f"{options['compressor']}{steps}, parts {options['parts']}, delay {options['delay']}"
