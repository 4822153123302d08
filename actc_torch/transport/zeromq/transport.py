"""The transport interface over a port's connections."""

import contextlib
import time
from collections.abc import Iterable, Sequence
from typing import cast

from torch import Tensor

from ...errors import MembershipError
from ..base import Contacts, Reachability, Status, Transfer, Transport, TransportError, Waiting
from ..frames import Header, Kind
from .connection import Connection, Message, await_delivery
from .messages import Conversation
from .packets import CONTROL
from .port import LAUNCHER_HAS_ENDED, Port

#: The service at which an agent says whom it waits for.
AWAITED = 1

_POLL_SECONDS, _FIRST_PING, _QUESTION_SECONDS = 0.05, 0.3, 1.5


class ZeroMQTransport(Transport):
    """One agent's connections in one epoch, which are opened as they are needed."""

    has_relays = True

    def __init__(self, port: Port, agent: int, contacts: Contacts) -> None:
        self.contacts, self._port = contacts, port
        self._peers = {k: address for k, address in contacts.addresses.items() if k != agent}
        self._connections: dict[int, Connection] = {}
        self._began: dict[int, float] = {}
        self._is_open = True

    @property
    def is_relayed(self) -> bool:
        return any(host in self._port.relayed for host, _ in self._peers.values())

    @property
    def most_uplink(self) -> float:
        return self._port.most_uplink

    def connect(self, peers: Iterable[int]) -> Waiting:
        missing = sorted(set(peers))
        for peer in missing:
            if peer not in self._connections:
                opened = Connection(self._port, self._peers[peer], self.contacts.epoch)
                # A new dict, because other threads may be going through the old one.
                self._connections = self._connections | {peer: opened}
                self._began[peer] = time.monotonic()
        start = time.monotonic()
        while missing := [peer for peer in missing if not self._connections[peer].is_answered]:
            for peer in missing:
                if self._has_ended(peer, start):
                    raise TransportError(peer, "(it has ended; see its log)")
                if self._is_unreachable(peer, 1.0):
                    raise TransportError(peer, "(its host does not answer)")
            self.awaited = missing[0]
            yield missing[0]
            with self._port.changed:
                if not self._connections[missing[0]].is_answered:
                    self._port.changed.wait(_POLL_SECONDS)

    def _has_ended(self, peer: int, waiting_since: float) -> bool:
        if not self._port.has_router:
            raise MembershipError(LAUNCHER_HAS_ENDED)
        if time.monotonic() - waiting_since > _FIRST_PING:
            self._port.check(self._peers[peer])
        return self._connections[peer].has_ended

    def _is_unreachable(self, peer: int, share: float) -> bool:
        """Whether connecting has taken this share of its time, and the peer's host is silent."""
        is_late = time.monotonic() - self._began[peer] > share * self.contacts.patience[peer]
        is_waiting = not self._connections[peer].is_answered
        return is_waiting and is_late and self._port.check(self._peers[peer]).silence > 0

    def send(self, data: Tensor, peer: int, tag: int) -> Transfer:
        return self._connections[peer].send(data, tag)

    def receive(self, buffer: Tensor, peer: int, tag: int) -> Transfer:
        return self._connections[peer].receive(buffer, tag)

    def wait(self, transfers: Sequence[Transfer]) -> Waiting:
        start = asked = time.monotonic()
        for message in cast(Sequence[Message], transfers):
            peer = next(k for k, each in self._connections.items() if each is message.connection)
            while not message.is_complete:
                self.awaited = peer
                with self._port.changed:
                    if not message.is_complete:
                        if self._has_ended(peer, start):
                            raise TransportError(peer)
                        self._port.changed.wait(_POLL_SECONDS)
                if not message.is_complete and time.monotonic() - asked >= _POLL_SECONDS:
                    asked = time.monotonic()
                    yield peer

    def close(self, farewell: Header, seconds: float) -> None:
        if not self._is_open:
            return
        self._is_open = False
        answered = [each for each in self._connections.values() if each.is_answered]
        try:
            for connection in answered:
                connection.say_farewell(farewell)
            await_delivery(self._port, answered, seconds)
        finally:
            for connection in self._connections.values():
                connection.close()

    def status(self) -> Status:
        connections = self._connections
        return Status(
            [peer for peer, each in connections.items() if each.is_answered],
            [peer for peer in connections if self._is_unreachable(peer, 0.6)],
            {peer: each.farewell for peer, each in connections.items() if each.farewell},
        )

    def check_peers(self) -> Reachability:
        found = {peer: self._port.check(address) for peer, address in self._peers.items()}
        ended = [peer for peer, each in found.items() if each.is_gone]
        return Reachability(ended, {peer: each.silence for peer, each in found.items()})

    def stop_checking(self) -> None:
        """The port forgets its pings by itself."""

    def ask_awaited(self, peer: int) -> int | None:
        asking = Conversation.begin(self._port, self._peers[peer], AWAITED, CONTROL)
        with contextlib.suppress(OSError), contextlib.closing(asking):
            asking.post(self.contacts.epoch)
            awaited = asking.receive(_QUESTION_SECONDS)
            return (
                awaited if isinstance(awaited, int) and awaited in self.contacts.addresses else None
            )
        return None

    def held_up_by(self) -> int | None:
        """The peer that is being waited for, or whom that peer blamed when it gave up."""
        connection = None if self.awaited is None else self._connections.get(self.awaited)
        if connection and connection.farewell and connection.farewell.kind == Kind.LOST:
            return connection.farewell.first
        return self.awaited
