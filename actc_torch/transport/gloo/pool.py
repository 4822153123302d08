"""Opening the links of one epoch as they are needed. Of two agents, the lower one calls."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from ..addresses import Address, show
from ..control import ControlConnection, reach
from ..listener import Lookout
from . import groups
from .connection import Link

CONNECT_HINT = (
    "Agents must be able to open TCP connections to each other, on any port. Run `actc doctor` on "
    "each host to see what is in the way. To use another interface, set GLOO_SOCKET_IFNAME."
)
_QUESTION_SECONDS = 1.5


@dataclass
class Contacts:
    epoch: str
    doors: Mapping[int, Address]
    key: str
    source: str | None  # the address to call from, if the user has chosen one
    patience: Callable[[int], float]  # seconds for connecting to an agent


@dataclass
class _Call:
    thread: threading.Thread
    began: float
    failure: str = ""
    #: Once the peer has answered, a failure may only mean that it has given up on this epoch.
    is_answered: bool = False


class ConnectionPool:
    def __init__(self, agent: int, contacts: Contacts) -> None:
        self.agent, self.contacts = agent, contacts
        self.links: dict[int, Link] = {}
        self.changed = threading.Event()
        self.is_open = True
        self._devices: groups.Devices | None = groups.Devices()
        self._calls: dict[int, _Call] = {}
        self._lock = threading.RLock()

    def call(self, peers: Iterable[int]) -> None:
        for peer in peers:
            if peer > self.agent and peer not in self._calls:
                thread = threading.Thread(target=self._call, args=(peer,), daemon=True)
                thread.name, self._calls[peer] = "actc-call", _Call(thread, time.monotonic())
                thread.start()

    def _line(self, peer: int, seconds: float) -> ControlConnection:
        door, source = self.contacts.doors[peer], self.contacts.source
        deadline = time.monotonic() + seconds
        connection = reach(door, seconds, lambda: self.is_open, source)
        return ControlConnection(connection, deadline - time.monotonic(), lambda: self.is_open)

    def _call(self, peer: int) -> None:
        call, contacts = self._calls[peer], self.contacts
        try:
            with self._line(peer, contacts.patience(peer)) as line:
                call.is_answered = True
                line.ask(contacts.key, {"epoch": contacts.epoch, "link": self.agent})
                self._join(peer, line)
        except (OSError, RuntimeError) as error:
            call.failure = str(error).strip().partition("\n")[0] or type(error).__name__
            self.changed.set()

    def take_call(self, peer: int, line: ControlConnection) -> None:
        line.is_wanted = lambda: self.is_open
        line.send(None)
        with contextlib.suppress(RuntimeError):  # it is for the caller to judge
            self._join(peer, line)

    def _join(self, peer: int, line: ControlConnection) -> None:
        if (devices := self._devices) is None:
            return
        link = Link(self.agent, peer, devices, line)
        with self._lock:
            if self.is_open:
                self.links = self.links | {peer: link}  # others may be going through the old one
                self.changed.set()
                return
        link.abandon()

    def failure(self, peer: int, at_once: bool) -> str:
        """Why a call has failed, if it has. Unless `at_once`, a doubtful failure waits for the
        rest of its time, in which the heartbeats may explain it."""
        if (call := self._calls.get(peer)) is None or peer in self.links:
            return ""
        is_late = time.monotonic() - call.began > self.contacts.patience(peer)
        if is_late or (call.failure and (at_once or not call.is_answered)):
            return f"at {show(self.contacts.doors[peer])} ({call.failure or 'no answer in time'})"
        return ""

    def unreachable(self) -> list[int]:
        """The first call to run out of time ends the epoch, so those nearly as late count too."""
        now, patience = time.monotonic(), self.contacts.patience
        return [
            peer
            for peer, call in self._calls.items()
            if peer not in self.links
            and (self.failure(peer, False) or now - call.began > 0.6 * patience(peer))
        ]

    def lookout(self, peer: int, first_in: float) -> Lookout:
        return Lookout(self.contacts.doors[peer], self.contacts.source, first_in)

    def awaited_by(self, peer: int) -> int | None:
        """Whom that agent waits for, if it answers and waits."""
        with contextlib.suppress(OSError), self._line(peer, _QUESTION_SECONDS) as line:
            awaited = line.ask(self.contacts.key, {"epoch": self.contacts.epoch})
            return awaited if awaited in self.contacts.doors else None
        return None

    def close(self) -> None:
        """No link is added after this."""
        with self._lock:
            self.is_open, self._devices = False, None

    def await_calls(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for call in self._calls.values():
            if call.thread is not threading.current_thread():
                call.thread.join(max(deadline - time.monotonic(), 0))
