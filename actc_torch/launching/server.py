"""The launch server on the first host: it admits the others, and says when to start agents."""

import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch.distributed as dist

from ..cluster.rendezvous import tcp_store
from ..transport import addresses, secret
from ..transport.control import ControlConnection
from ..transport.gloo import groups
from ..transport.listener import Listener
from .messages import ENDED, Plan, Report

_SILENCE = 10.0  # seconds, after which a host's place may go to another
_REMINDER = 60.0


def serve_store(port: int = 0, is_local: bool = False) -> dist.TCPStore:
    """Start a store on every interface, or on loopback if only this host needs it."""
    options: dict[str, Any] = {}
    try:
        if is_local and sys.platform != "win32":
            listener = socket.create_server((addresses.LOOPBACK, port))
            port, options["master_listen_fd"] = listener.getsockname()[1], listener.detach()
        return tcp_store((addresses.LOOPBACK, port), is_master=True, **options)
    except (RuntimeError, OSError) as error:
        raise ValueError(_port_is_taken(port, error)) from None


def _port_is_taken(port: int, error: Exception) -> str:
    return f"Cannot listen on port {port}; pick another with --port. ({error})"


@dataclass
class _Host:
    """A host that has joined: its last report, its address, and when it was last heard."""

    report: Report
    origin: str
    heard: float

    @property
    def is_silent(self) -> bool:
        return bool(self.origin) and time.monotonic() - self.heard > _SILENCE

    @property
    def label(self) -> str:
        return f"{self.report.name} ({self.origin or 'this one'})"


class LaunchServer:
    """Gives each host its ranks, serves the store, and decides on restarts.

    After `timeout` seconds without all hosts it gives up, unless it may `allow_missing_hosts`.
    """

    pause = 0.05

    def __init__(
        self,
        hosts: int,
        port: int,
        max_restarts: int,
        timeout: float,
        say: Callable[[str], None],
        allow_missing_hosts: bool = False,
    ) -> None:
        #: An address of this host that the others reach, and the one to reach the store at.
        self.own_address = self.store_host = addresses.LOOPBACK
        self._hosts, self._max_restarts, self._timeout = hosts, max_restarts, timeout
        self._say, self._allow_missing_hosts = say, allow_missing_hosts
        self._plan = Plan(secrets.token_hex(8), hosts=hosts)
        self._present: list[_Host] = []
        self._store: dist.TCPStore | None = None
        self._lock = threading.Lock()
        self._waiting_since = time.monotonic()
        self._said: tuple[str, float] = "", 0.0
        try:
            self._listener = (
                Listener("", port, secret.own_key(), self._answer) if hosts > 1 else None
            )
        except OSError as error:
            raise ValueError(_port_is_taken(port, error)) from None
        self.port = self._listener.port if self._listener else 0

    def _answer(self, control: ControlConnection, request: dict[str, Any]) -> None:
        while not self._present:  # this host takes the first place
            control.poll(0.01)
        try:
            report = Report(**request)
        except TypeError:
            control.send(asdict(Plan(error="The first host has another version of actc_torch.")))
            return
        if addresses.is_loopback(self.own_address):
            self.own_address = self.store_host = control.own_end
        control.send(asdict(self._hear(report, control.far_end)))

    def exchange(self, own: Report) -> Plan:
        self._hear(own, "")
        with self._lock:
            self._decide()
        return self._hear(own, "")

    def _hear(self, report: Report, origin: str) -> Plan:
        with self._lock:
            host = _Host(replace(report), origin, time.monotonic())
            if report.system != groups.system():
                return Plan(error=groups.mixed_systems(groups.system(), report.system))
            if self._present and (command := self._present[0].report.command) != report.command:
                return Plan(error=f"The first host answers, but it is running `actc {command}`.")
            if report.host is not None and report.host >= self._hosts:
                return Plan(error=f"--host must be below {self._hosts}, the number of hosts.")
            if (place := self._place_for(report)) is None:
                return Plan(is_full=True)
            self._present[place : place + 1] = [host]
            self._plan.continues |= report.continues
            self._plan.is_finished |= report.state == "done"
            return replace(self._plan, **self._position(place))

    def _position(self, place: int) -> dict[str, Any]:
        counts = [host.report.agents for host in self._present]
        names = [host.report.name for host in self._present]
        return {
            "host": place,
            "names": names,
            "first_rank": sum(counts[:place]),
            "agents": sum(counts),
        }

    def _place_for(self, report: Report) -> int | None:
        for place, host in enumerate(self._present):
            if host.report.token == report.token:
                return place
        if report.state != "waiting":
            return None
        if self._store is None:
            is_taken = any(host.report.host == report.host is not None for host in self._present)
            return len(self._present) if len(self._present) < self._hosts and not is_taken else None
        vacant = [
            (host.report.name != report.name, place)
            for place, host in enumerate(self._present)
            if place
            and (host.is_silent or host.report.state in ENDED)
            and host.report.agents == report.agents
            and report.host in (None, place)
        ]
        return min(vacant)[1] if vacant and self._plan.continues else None

    def _decide(self) -> None:
        plan = self._plan
        if plan.error:
            return
        if self._store is None:
            self._gather()
        elif not plan.continues:
            current = [host.report for host in self._present if host.report.attempt == plan.attempt]
            if failed := next((each for each in current if each.state == "failed"), None):
                cause = f"{failed.cause}{f' on {failed.name}' if self._hosts > 1 else ''}"
                if plan.attempt >= self._max_restarts or any(r.state in ENDED for r in current):
                    plan.error = f"The run has ended: {cause}."
                    return
                plan.attempt, plan.port, self._store = plan.attempt + 1, 0, None
                self._waiting_since = time.monotonic()
                self._say(f"Restart {plan.attempt} of {self._max_restarts}: {cause}.")

    def _gather(self) -> None:
        first, *others = self._present
        self._present = [
            first,
            *(s for s in others if not (s.is_silent or s.report.state in ENDED)),
        ]
        missing = self._hosts - len(self._present)
        if missing and time.monotonic() - self._waiting_since > self._timeout:
            problem = (
                f"{missing} of {self._hosts} hosts did not come within {self._timeout:g} s. If "
                f"they were started, let TCP port {self.port} and above through this host's "
                "firewall, or give another address of it with --address."
            )
            if not self._allow_missing_hosts or len(self._present) < 2:
                self._plan.error = problem
                return
            self._say(problem)
            self._hosts = len(self._present)
        elif missing:
            self._remind(missing)
        elif all(host.report.attempt == self._plan.attempt for host in self._present):
            self._start()

    def _remind(self, missing: int) -> None:
        numbers = [host.report.host for host in self._present[1:]]
        whom = f"{missing} more host{'s' * (missing > 1)}"
        if numbers and None not in numbers:
            whom = f"hosts {sorted(set(range(1, self._hosts)) - set(numbers))}"
        text = f"Waiting for {whom}. Here so far: {', '.join(s.label for s in self._present)}."
        if text != self._said[0] or time.monotonic() - self._said[1] > _REMINDER:
            self._said = text, time.monotonic()
            self._say(text)

    def _start(self) -> None:
        # By name, so that a host has the same ranks, and finds its own files, in the next run.
        first, *others = self._present
        free = [host for host in others if host.report.host is None]
        free.sort(key=lambda host: (host.report.name, host.origin))
        asked = {host.report.host: host for host in others}
        self._present = [first, *(asked.get(k) or free.pop(0) for k in range(1, self._hosts))]
        self._store = serve_store(is_local=self._hosts == 1)
        self._plan.port = self._store.port
        if self._hosts > 1:
            self._say(f"Starting on {', '.join(host.label for host in self._present)}.")

    @property
    def is_needed(self) -> bool:
        """Whether other hosts have yet to end, or to hear that they must."""
        with self._lock:
            return any(not (s.is_silent or s.report.state in ENDED) for s in self._present[1:])

    def give_up(self, error: str) -> None:
        with self._lock:
            self._plan.error = self._plan.error or error

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()
        self._store = None
