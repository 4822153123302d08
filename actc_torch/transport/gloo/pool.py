"""The gloo connections of one epoch, opened as they are needed. Of two agents, the lower dials."""

import contextlib
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass

from ..addresses import show
from ..base import Contacts
from ..control import ControlConnection, open_socket
from ..listener import LivenessProbe
from . import groups
from .connection import Connection

_QUESTION_SECONDS = 1.5


@dataclass
class _Attempt:
    """This agent's attempt to connect to one peer, in a thread of its own."""

    thread: threading.Thread
    began: float
    failure: str = ""
    #: Once the peer has answered, a failure may only mean that it has given up on this epoch.
    is_answered: bool = False


class ConnectionPool:
    """One agent's connections by peer, and its attempts to open more."""

    def __init__(self, agent: int, contacts: Contacts, key: str, source: str | None) -> None:
        self.contacts = contacts
        self.peers = [member for member in contacts.addresses if member != agent]
        self.connections: dict[int, Connection] = {}
        #: Set whenever a connection has been opened, or an attempt has failed.
        self.changed = threading.Event()
        self.is_open = True
        self._agent, self.key, self._source = agent, key, source
        self._devices: groups.Devices | None = groups.Devices()
        self._attempts: dict[int, _Attempt] = {}
        self._lock = threading.RLock()

    def dial(self, peers: Iterable[int]) -> None:
        """Start connecting to those of the peers that will not dial this agent."""
        for peer in peers:
            if peer > self._agent and peer not in self._attempts:
                thread = threading.Thread(target=self._dial, args=(peer,), daemon=True)
                thread.name, self._attempts[peer] = "actc-dial", _Attempt(thread, time.monotonic())
                thread.start()

    def _control(self, peer: int, seconds: float) -> ControlConnection:
        address, deadline = self.contacts.addresses[peer], time.monotonic() + seconds
        opened = open_socket(address, seconds, lambda: self.is_open, self._source)
        return ControlConnection(opened, deadline - time.monotonic(), lambda: self.is_open)

    def _dial(self, peer: int) -> None:
        attempt = self._attempts[peer]
        try:
            with self._control(peer, self.contacts.patience[peer]) as control:
                attempt.is_answered = True
                control.ask(self.key, {"epoch": self.contacts.epoch, "link": self._agent})
                self._add(peer, control)
        except (OSError, RuntimeError) as error:
            attempt.failure = str(error).strip().partition("\n")[0] or type(error).__name__
            self.changed.set()

    def accept(self, peer: int, control: ControlConnection) -> None:
        """Answer a peer that has dialled this agent."""
        control.is_wanted = lambda: self.is_open
        control.send(None)
        with contextlib.suppress(RuntimeError):  # it is for the caller to judge
            self._add(peer, control)

    def _add(self, peer: int, control: ControlConnection) -> None:
        if (devices := self._devices) is None:
            return
        connection = Connection(self._agent, peer, devices, control)
        with self._lock:
            if self.is_open:
                # A new dict, because other threads may be going through the old one.
                self.connections = self.connections | {peer: connection}
                self.changed.set()
                return
        connection.abandon()

    def failure(self, peer: int, at_once: bool) -> str:
        """Why the attempt to connect has failed. Empty if it has not.

        Unless `at_once`, a doubtful failure is reported only when the attempt's time is up.
        """
        if (attempt := self._attempts.get(peer)) is None or peer in self.connections:
            return ""
        is_late = time.monotonic() - attempt.began > self.contacts.patience[peer]
        if is_late or (attempt.failure and (at_once or not attempt.is_answered)):
            cause = attempt.failure or "no answer in time"
            return f"at {show(self.contacts.addresses[peer])} ({cause})"
        return ""

    def unreachable(self) -> list[int]:
        """The first attempt to run out of time ends the epoch, so those nearly as late count."""
        now, patience = time.monotonic(), self.contacts.patience
        return [
            peer
            for peer, attempt in self._attempts.items()
            if peer not in self.connections
            and (self.failure(peer, False) or now - attempt.began > 0.6 * patience[peer])
        ]

    def probe(self, peer: int, first_in: float) -> LivenessProbe:
        return LivenessProbe(self.contacts.addresses[peer], self._source, first_in)

    def ask_awaited(self, peer: int) -> int | None:
        with contextlib.suppress(OSError), self._control(peer, _QUESTION_SECONDS) as control:
            awaited = control.ask(self.key, {"epoch": self.contacts.epoch})
            return awaited if awaited in self.contacts.addresses else None
        return None

    def service(self) -> None:
        for connection in self.connections.values():
            connection.service()

    def close(self) -> None:
        """No connection is added after this."""
        with self._lock:
            self.is_open, self._devices = False, None

    def await_dialling(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for attempt in self._attempts.values():
            if attempt.thread is not threading.current_thread():
                attempt.thread.join(max(deadline - time.monotonic(), 0))
