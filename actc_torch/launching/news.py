"""Telling each host's user who has joined the job, whom it waits for, and who has been lost."""

import time
from collections.abc import Callable

from ..transport.zeromq.directory import View
from .messages import Plan

_REMINDER, _DOUBT = 60.0, 3.0  # seconds

_SPLIT = (
    " If it is still running, the job is split, and each part goes on by itself. When they meet "
    "again, the part that has trained less takes the other's model."
)


class News:
    """Says what has changed since it last looked."""

    def __init__(self, host: str, say: Callable[[str], None]) -> None:
        self._host, self._say = host, say
        self._said: tuple[str, float] = "", 0.0
        self._started: int | None = None  # the attempt
        self._unplaced = 0.0  # since when
        self._known: set[str] = set()
        self._missing: dict[str, float] = {}  # since when
        self._lost: set[str] = set()
        self._relay_problem = ""

    def once(self, text: str) -> None:
        """Say it, unless it was the last thing said and that was not long ago."""
        if text != self._said[0] or time.monotonic() - self._said[1] > _REMINDER:
            self._said = text, time.monotonic()
            self._say(text)

    def of_the_relay(self, problem: str) -> None:
        """Say when it fails, and when it is back."""
        if bool(problem) != bool(self._relay_problem):
            self._say(f"{problem} Still trying." if problem else "The relay answers again.")
        self._relay_problem = problem

    def update(self, plan: Plan, view: View, numbers: list[int | None]) -> None:
        """`numbers` are those that the hosts which are there have asked for."""
        own = plan.number_of(self._host)
        if plan.hosts == 1 or plan.error or plan.stop:
            return
        if own is None:
            self._unplaced = self._unplaced or time.monotonic()
            if time.monotonic() - self._unplaced > _DOUBT:
                self.once("Reached the job, and waiting for a place in it.")
        elif not plan.founders:
            self._tell_of_gathering(plan, numbers)
        elif self._started != plan.attempt:
            self._started, self._known = plan.attempt, {place.host for place in plan.places}
            hosts = ", ".join(place.label for place in plan.places if place.is_present)
            verb = "Joined the running job" if plan.continues else "Starting"
            self.once(f"{verb} on {hosts}. This is host {own}.")
        elif not plan.is_finished:
            self._tell_of_changes(plan, view)

    def _tell_of_gathering(self, plan: Plan, numbers: list[int | None]) -> None:
        if not (missing := plan.hosts - len(plan.places)):
            return
        whom = f"{missing} more host{'s' * (missing > 1)}"
        if len(numbers) > 1 and None not in numbers:
            whom = f"hosts {sorted(set(range(plan.hosts)) - set(numbers))}"
        labels = (f"{p.name} (this one)" if p.host == self._host else p.label for p in plan.places)
        joined = "" if plan.places[0].host == self._host else f"Joined {plan.places[0].name}. "
        self.once(f"{joined}Waiting for {whom}. Here so far: {', '.join(labels)}.")

    def _tell_of_changes(self, plan: Plan, view: View) -> None:
        now = time.monotonic()
        for number, place in enumerate(plan.places):
            host, label = place.host, f"Host {number}, {place.label},"
            if place.dropped_by and host != self._host:
                if host in self._known:
                    self.once(f"{label} was dropped by {place.dropped_by}.")
                self._known.discard(host)
            elif host == self._host or host in view.peers:
                self._missing.pop(host, None)
                if host not in self._known or host in self._lost:
                    self.once(f"{label} {'is back' if host in self._lost else 'has joined'}.")
                self._known.add(host)
                self._lost.discard(host)
            elif host in self._known - self._lost:
                if host in view.ended:
                    self._lost.add(host)
                    self.once(f"{label} has left.")
                elif now - self._missing.setdefault(host, now) > _DOUBT:
                    self._lost.add(host)
                    self.once(f"{label} is out of reach.{_SPLIT * plan.continues}")
