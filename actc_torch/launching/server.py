"""The first host: it seats the others, serves the store, and says when to start and to restart."""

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
    """On every interface, unless only this host needs it."""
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
class _Seat:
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
    """After `patience` seconds without all hosts it gives up, or with `makes_do` starts anyway."""

    pause = 0.05

    def __init__(
        self,
        hosts: int,
        port: int,
        max_restarts: int,
        patience: float,
        say: Callable[[str], None],
        makes_do: bool = False,
    ) -> None:
        #: An address of this host that the others reach, and the one to reach the store at.
        self.own_address = self.store_host = addresses.LOOPBACK
        self._hosts, self._max_restarts, self._patience = hosts, max_restarts, patience
        self._say, self._makes_do = say, makes_do
        self._plan = Plan(secrets.token_hex(8), hosts=hosts)
        self._seats: list[_Seat] = []
        self._store: dist.TCPStore | None = None
        self._lock = threading.Lock()
        self._waiting_since = time.monotonic()
        self._said: tuple[str, float] = "", 0.0
        try:
            self._door = Listener("", port, secret.own_key(), self._answer) if hosts > 1 else None
        except OSError as error:
            raise ValueError(_port_is_taken(port, error)) from None
        self.port = self._door.port if self._door else 0

    def _answer(self, line: ControlConnection, request: dict[str, Any]) -> None:
        while not self._seats:  # the first seat is this host's
            line.listen(0.01)
        try:
            report = Report(**request)
        except TypeError:
            line.send(asdict(Plan(verdict="The first host has another version of actc_torch.")))
            return
        if addresses.is_loopback(self.own_address):
            self.own_address = self.store_host = line.own_end
        line.send(asdict(self._hear(report, line.far_end)))

    def exchange(self, own: Report) -> Plan:
        self._hear(own, "")
        with self._lock:
            self._decide()
        return self._hear(own, "")

    def _hear(self, report: Report, origin: str) -> Plan:
        with self._lock:
            seat = _Seat(replace(report), origin, time.monotonic())
            if report.system != groups.system():
                return Plan(verdict=groups.mixed_systems(groups.system(), report.system))
            if self._seats and (command := self._seats[0].report.command) != report.command:
                return Plan(verdict=f"The first host answers, but it is running `actc {command}`.")
            if report.host is not None and report.host >= self._hosts:
                return Plan(verdict=f"--host must be below {self._hosts}, the number of hosts.")
            if (place := self._place_for(report)) is None:
                return Plan(is_full=True)
            self._seats[place : place + 1] = [seat]
            self._plan.continues |= report.continues
            self._plan.is_finished |= report.state == "done"
            return replace(self._plan, **self._position(place))

    def _position(self, place: int) -> dict[str, Any]:
        counts = [seat.report.agents for seat in self._seats]
        names = [seat.report.name for seat in self._seats]
        return {
            "host": place,
            "names": names,
            "first_rank": sum(counts[:place]),
            "agents": sum(counts),
        }

    def _place_for(self, report: Report) -> int | None:
        for place, seat in enumerate(self._seats):
            if seat.report.token == report.token:
                return place
        if report.state != "waiting":
            return None
        if self._store is None:
            is_taken = any(seat.report.host == report.host is not None for seat in self._seats)
            return len(self._seats) if len(self._seats) < self._hosts and not is_taken else None
        vacant = [
            (seat.report.name != report.name, place)
            for place, seat in enumerate(self._seats)
            if place
            and (seat.is_silent or seat.report.state in ENDED)
            and seat.report.agents == report.agents
            and report.host in (None, place)
        ]
        return min(vacant)[1] if vacant and self._plan.continues else None

    def _decide(self) -> None:
        plan = self._plan
        if plan.verdict:
            return
        if self._store is None:
            self._gather()
        elif not plan.continues:
            current = [seat.report for seat in self._seats if seat.report.attempt == plan.attempt]
            if failed := next((each for each in current if each.state == "failed"), None):
                cause = f"{failed.cause}{f' on {failed.name}' if self._hosts > 1 else ''}"
                if plan.attempt >= self._max_restarts or any(r.state in ENDED for r in current):
                    plan.verdict = f"The run has ended: {cause}."
                    return
                plan.attempt, plan.port, self._store = plan.attempt + 1, 0, None
                self._waiting_since = time.monotonic()
                self._say(f"Restart {plan.attempt} of {self._max_restarts}: {cause}.")

    def _gather(self) -> None:
        first, *others = self._seats
        self._seats = [first, *(s for s in others if not (s.is_silent or s.report.state in ENDED))]
        missing = self._hosts - len(self._seats)
        if missing and time.monotonic() - self._waiting_since > self._patience:
            problem = (
                f"{missing} of {self._hosts} hosts did not come within {self._patience:g} s. If "
                f"they were started, let TCP port {self.port} and above through this host's "
                "firewall, or give another address of it with --address."
            )
            if not self._makes_do or len(self._seats) < 2:
                self._plan.verdict = problem
                return
            self._say(problem)
            self._hosts = len(self._seats)
        elif missing:
            self._remind(missing)
        elif all(seat.report.attempt == self._plan.attempt for seat in self._seats):
            self._start()

    def _remind(self, missing: int) -> None:
        numbers = [seat.report.host for seat in self._seats[1:]]
        whom = f"{missing} more host{'s' * (missing > 1)}"
        if numbers and None not in numbers:
            whom = f"hosts {sorted(set(range(1, self._hosts)) - set(numbers))}"
        text = f"Waiting for {whom}. Here so far: {', '.join(s.label for s in self._seats)}."
        if text != self._said[0] or time.monotonic() - self._said[1] > _REMINDER:
            self._said = text, time.monotonic()
            self._say(text)

    def _start(self) -> None:
        # By name, so that a host has the same ranks, and finds its own files, in the next run.
        first, *others = self._seats
        free = [seat for seat in others if seat.report.host is None]
        free.sort(key=lambda seat: (seat.report.name, seat.origin))
        asked = {seat.report.host: seat for seat in others}
        self._seats = [first, *(asked.get(k) or free.pop(0) for k in range(1, self._hosts))]
        self._store = serve_store(is_local=self._hosts == 1)
        self._plan.port = self._store.port
        if self._hosts > 1:
            self._say(f"Starting on {', '.join(seat.label for seat in self._seats)}.")

    @property
    def is_needed(self) -> bool:
        """Whether other hosts have yet to end, or to hear that they must."""
        with self._lock:
            return any(not (s.is_silent or s.report.state in ENDED) for s in self._seats[1:])

    def give_up(self, verdict: str) -> None:
        with self._lock:
            self._plan.verdict = self._plan.verdict or verdict

    def close(self) -> None:
        if self._door is not None:
            self._door.close()
        self._store = None
