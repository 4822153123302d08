"""The leader's decisions: which host has which ranks, and when agents start or restart."""

import itertools
import time
from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from typing import NamedTuple

from ..transport.gloo import groups
from .messages import ENDED, LONGEST_NAME, NO_RESTART, Place, Plan, Report

_FULL_SECONDS = 20.0  # before a host is turned away, since a place may yet be freed
_RETURN_SECONDS = 12.0  # in which a host's old link falls silent, after the host has restarted


class Heard(NamedTuple):
    """A host that the leader can reach."""

    report: Report
    address: str


class Planner:
    """Changes `plan` as the hosts' reports call for.

    After `timeout` seconds without all hosts it gives up, unless it may `allow_missing_hosts`.
    `open_store` starts a store for gloo, and returns its port.
    """

    def __init__(
        self,
        plan: Plan,
        leader: str,
        port: int,
        timeout: float,
        say: Callable[[str], None],
        open_store: Callable[[], int],
        allow_missing_hosts: bool = False,
    ) -> None:
        self.plan, self._leader, self._port, self._timeout = plan, leader, port, timeout
        self._say, self._open_store = say, open_store
        self._allow_missing_hosts = allow_missing_hosts
        self._gathering_since = time.monotonic()
        self._unplaced_since: dict[str, float] = {}

    def decide(self, heard: Mapping[str, Heard], ended: Set[str]) -> None:
        """`heard` has the leader too. The hosts in `ended` are known to have exited."""
        plan = self.plan
        following = {h: each for h, each in heard.items() if each.report.leader == self._leader}
        for place in plan.places:
            place.is_present = place.host in heard and heard[place.host].report.state not in ENDED
        reports = [following[place.host].report for place in plan.places if place.host in following]
        plan.continues |= any(report.continues for report in reports)
        plan.is_finished |= any(report.state == "done" for report in reports)
        plan.is_training = any(report.training for report in reports)
        plan.refusals = {host: why for host, why in plan.refusals.items() if host in heard}
        self._obey([heard[place.host].report for place in plan.places if place.host in heard])
        if not (plan.error or plan.continues or plan.stop):
            self._end_after_a_final_failure(reports)
        if plan.error or plan.stop:
            return
        if not plan.founders:
            plan.places = [p for p in plan.places if p.is_present and not p.dropped_by]
        unplaced = [
            host
            for host, each in following.items()
            if plan.number_of(host) is None and each.report.state not in ENDED
        ]
        self._unplaced_since = {h: self._unplaced_since.get(h, time.monotonic()) for h in unplaced}
        for host in unplaced:
            if host not in plan.refusals and (why := self._admit(host, heard, ended, reports)):
                plan.refusals[host] = why
        if not plan.founders:
            self._gather(following)
        elif not plan.continues:
            self._restart_after_a_failure(reports)

    def _obey(self, reports: list[Report]) -> None:
        """`actc stop` and `actc drop`, which any host with a place may give."""
        plan = self.plan
        for report in reports:
            if report.stop and plan.stop != "now":
                plan.stop, plan.stopped_by = report.stop, plan.stopped_by or report.name
            for place in (each for each in plan.places if each.host in report.drops):
                place.dropped_by = plan.dropped[place.machine] = report.name

    # ---- admitting a host

    def _admit(
        self, host: str, heard: Mapping[str, Heard], ended: Set[str], reports: list[Report]
    ) -> str:
        """Give it a place, or let it wait, or return why it gets none."""
        plan, (report, address) = self.plan, heard[host]
        waited = time.monotonic() - self._unplaced_since[host]
        new = Place(host, report.name, address, report.agents, report.machine, report.signature)
        if plan.engine == "gloo" and report.system != groups.system():
            return groups.mixed_systems(groups.system(), report.system)
        if report.agents < 1 or (report.host or 0) not in range(max(plan.hosts, len(plan.places))):
            return f"--host must be below {max(plan.hosts, len(plan.places))}, the number of hosts."
        if plan.is_finished:
            return "The job has finished."
        if report.machine in plan.dropped:
            return f"{plan.dropped[report.machine]} has dropped this host from the job."
        if not plan.founders:
            numbers = [heard[place.host].report.host for place in plan.places]
            if len(numbers) < plan.hosts and (report.host is None or report.host not in numbers):
                self._seat(new, len(plan.places))
            return ""
        if plan.continues:
            return self._admit_to_a_running_job(new, report, ended, waited)
        if waited > _FULL_SECONDS and any(each.raises for each in reports):
            return (
                "The job has all its hosts. A host can join a running job only if that runs with "
                'on_failure="continue".'
            )
        return ""

    def _admit_to_a_running_job(
        self, new: Place, report: Report, ended: Set[str], waited: float
    ) -> str:
        plan = self.plan
        alike = [
            (number, place)
            for number, place in enumerate(plan.places)
            if place.agents == new.agents and report.host in (None, number)
        ]
        has_room = sum(place.agents for place in [*plan.places, new]) <= plan.max_agents
        can_grow = has_room and plan.engine == "zeromq" and report.host is None
        # A host that is only silent may come back, so its place is the last to be given away.
        vacant = [
            (place.machine != new.machine, number == 0, place.host not in ended, number)
            for number, place in alike
            if not place.is_present and (number or report.host == 0 or place.machine == new.machine)
        ]
        is_returning = any(place.machine == new.machine for _, place in alike)
        if vacant and not min(vacant)[0]:
            self._seat(new, min(vacant)[-1])
        elif is_returning and waited < _RETURN_SECONDS:
            return ""
        elif vacant:
            self._seat(new, min(vacant)[-1])
        elif can_grow:
            self._seat(new, len(plan.places))
        elif waited > _FULL_SECONDS:
            return _why_full(plan, report)
        return ""

    def _seat(self, new: Place, number: int) -> None:
        """Machines often have one name, so a later one gets a number behind it."""
        places, stem = self.plan.places, new.name[: LONGEST_NAME - 4]
        taken = {place.name for k, place in enumerate(places) if k != number}
        names = itertools.chain([new.name], (f"{stem}-{k}" for k in itertools.count(2)))
        places[number : number + 1] = [replace(new, name=next(n for n in names if n not in taken))]

    # ---- starting and restarting

    def _gather(self, following: Mapping[str, Heard]) -> None:
        plan = self.plan
        missing = plan.hosts - len(plan.places)
        if missing and time.monotonic() - self._gathering_since > self._timeout:
            ports = f"port {self._port}{' and above' * (plan.engine == 'gloo')}"
            problem = (
                f"{missing} of {plan.hosts} hosts did not come within {self._timeout:g} s. If they "
                f"were started, let TCP {ports} through this host's firewall, or give another "
                "address of it with --address."
            )
            if not self._allow_missing_hosts or len(plan.places) < 2:
                plan.error = problem
                return
            self._say(problem)
            plan.hosts = len(plan.places)
        elif not missing and all(
            place.host in following and following[place.host].report.attempt == plan.attempt
            for place in plan.places
        ):
            # By name, so that a host has the same ranks, and finds its own files, in the next run.
            asked = {following[place.host].report.host: place for place in plan.places}
            free = [place for place in plan.places if following[place.host].report.host is None]
            free.sort(key=lambda place: (following[place.host].report.name, place.address))
            plan.places = [asked.get(k) or free.pop(0) for k in range(plan.hosts)]
            plan.founders = sum(place.agents for place in plan.places)
            plan.store_port = self._open_store() if plan.engine == "gloo" else 0

    def _end_after_a_final_failure(self, reports: list[Report]) -> None:
        plan = self.plan
        if failed := next((each for each in reports if each.final_cause), None):
            plan.error = f"The run has ended: {failed.final_cause}{self._on(failed)}."
            plan.error += f" {NO_RESTART}" * (plan.attempt < plan.max_restarts)

    def _on(self, report: Report) -> str:
        return f" on {report.name}" if self.plan.hosts > 1 else ""

    def _restart_after_a_failure(self, reports: list[Report]) -> None:
        plan = self.plan
        current = [report for report in reports if report.attempt == plan.attempt]
        if failed := next((each for each in current if each.state == "failed"), None):
            cause = failed.cause + self._on(failed)
            if plan.attempt >= plan.max_restarts or any(each.state in ENDED for each in current):
                plan.error = f"The run has ended: {cause}."
                return
            plan.attempt, plan.founders, plan.store_port = plan.attempt + 1, 0, 0
            self._gathering_since = time.monotonic()
            self._say(f"Restart {plan.attempt} of {plan.max_restarts}: {cause}.")


def _why_full(plan: Plan, report: Report) -> str:
    if report.host is not None:
        return f"Host {report.host} is still in the job, or had another --agents-per-host."
    if plan.engine == "gloo":
        return "The job has all its hosts, and with --engine gloo it cannot grow."
    return (
        f"The job may have at most {plan.max_agents} agents. Its first host sets that limit at the "
        "start, with --max-agents."
    )
