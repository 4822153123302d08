"""The relay: it admits hosts that know its secret, and copies bytes between them."""

import asyncio
import contextlib
import functools
import hmac
import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from . import protocol
from .protocol import GREETING, NEWS, PROOF_BYTES, REQUEST, Event, Purpose, Verdict

#: Of hosts that have shown the secret. A job of 32 hosts has 2,016.
MOST_CONNECTIONS = 3072
#: Connections that have yet to show it. Beyond that, the busiest address loses its oldest.
MOST_STRANGERS = 256

_REQUEST_SECONDS, _IDLE_SECONDS = 5.0, 60.0
_BURST_SECONDS = 0.005  # a longer burst would make the links look faster than they are
_REMINDER = 60.0  # seconds


@dataclass(eq=False)
class _Client:
    """One connection, and the time by which it has to show a sign of life."""

    connection: socket.socket
    origin: str
    deadline: float
    weight: int = 0  # the connections that it counts for, once it has shown the secret


class Relay:
    """Forwards at most `rate` bytes in a second, over all connections together."""

    def __init__(
        self, secret: str, rate: int, say: Callable[[str], None], most: int = MOST_CONNECTIONS
    ) -> None:
        self._key, self._rate, self._say, self._most = protocol.key_of(secret), rate, say, most
        self._clients: dict[_Client, asyncio.Task[None]] = {}
        self._strangers: dict[_Client, None] = {}  # from the oldest on
        self._rooms: dict[bytes, dict[bytes, _Client]] = {}
        self._calls: dict[bytes, asyncio.Future[socket.socket]] = {}
        self._admitted, self._busy_until = 0, 0.0
        self._warned: dict[Verdict, float] = {}

    async def serve(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        loop, expiring = asyncio.get_running_loop(), asyncio.create_task(self._expire())
        try:
            while True:
                try:
                    self._take(*await loop.sock_accept(listener))
                except OSError:  # the caller has gone, or no file can be opened
                    await asyncio.sleep(0.01)
                await asyncio.sleep(0)  # or a flood would keep the others from their turns
        finally:
            self._rooms.clear()  # the hosts have not left, and must not be told so
            for task in (tasks := [expiring, *self._clients.values()]):
                task.cancel()
            await asyncio.wait(tasks)

    def _take(self, connection: socket.socket, address: tuple) -> None:
        if len(self._strangers) >= MOST_STRANGERS:
            [(busiest, _)] = Counter(each.origin for each in self._strangers).most_common(1)
            self._end(next(each for each in self._strangers if each.origin == busiest))
        origin = address[0].removeprefix("::ffff:")
        client = _Client(protocol.prepare(connection), origin, time.monotonic() + _REQUEST_SECONDS)
        self._strangers[client] = None
        self._clients[client] = task = asyncio.create_task(self._answer(client))
        task.add_done_callback(functools.partial(self._forget, client))

    def _end(self, client: _Client) -> None:
        self._strangers.pop(client, None)
        self._clients[client].cancel()

    def _forget(self, client: _Client, task: object) -> None:
        client.connection.close()
        self._strangers.pop(client, None)
        self._admitted -= client.weight
        del self._clients[client]

    async def _expire(self) -> None:
        while True:
            await asyncio.sleep(1)
            now = time.monotonic()
            for client in [each for each in self._clients if each.deadline < now]:
                self._end(client)

    # ---- one connection

    async def _answer(self, client: _Client) -> None:
        connection, challenge = client.connection, secrets.token_bytes(16)
        with contextlib.suppress(OSError):
            connection.send(GREETING.pack(protocol.MARK, challenge, self._rate))
            request = await protocol.read(connection, REQUEST.size)
            claimed = await protocol.read(connection, PROOF_BYTES)
            purpose, room, name = REQUEST.unpack(request)
            weight = {Purpose.ENTER: 1, Purpose.CALL: 2}.get(purpose, 0)
            if not hmac.compare_digest(claimed, protocol.proof(self._key, challenge, request)):
                return self._refuse(client, Verdict.WRONG_SECRET, "it lacks the relay's secret")
            if self._admitted + weight > self._most:
                return self._refuse(client, Verdict.FULL, f"{self._most} connections are open")
            self._strangers.pop(client, None)
            client.weight, self._admitted = weight, self._admitted + weight
            if purpose == Purpose.ENTER:
                await self._keep_in(room, name, client)
            elif purpose == Purpose.CALL and (called := self._rooms.get(room, {}).get(name)):
                await self._connect(client, called)
            elif purpose == Purpose.ANSWER and name in self._calls and not self._calls[name].done():
                self._calls[name].set_result(connection.dup())

    def _refuse(self, client: _Client, verdict: Verdict, why: str) -> None:
        if (now := time.monotonic()) > self._warned.get(verdict, -_REMINDER) + _REMINDER:
            self._warned[verdict] = now
            self._say(f"Turned away {client.origin}: {why}.")
        client.connection.send(bytes([verdict]))

    async def _keep_in(self, room: bytes, name: bytes, client: _Client) -> None:
        client.connection.send(bytes([Verdict.GRANTED]))
        hosts = self._rooms.setdefault(room, {})
        if earlier := hosts.pop(name, None):  # its connection has died without a word
            self._end(earlier)
        for other_name, other in hosts.items():
            self._tell(client, Event.ENTERED, other_name)
            self._tell(other, Event.ENTERED, name)
        hosts[name] = client
        self._say(f"A host at {client.origin} has come. Its job has {len(hosts)} here.")
        try:
            while True:
                client.deadline = time.monotonic() + protocol.SILENT_SECONDS
                await protocol.read(client.connection, 1)
                self._tell(client, Event.ALIVE)
                await asyncio.sleep(0)
        finally:
            if self._rooms.get(room, {}).get(name) is client:
                del hosts[name]
                self._say(f"The host at {client.origin} has left.")
                for other in hosts.values():
                    self._tell(other, Event.LEFT, name)
                if not hosts:
                    del self._rooms[room]

    def _tell(self, client: _Client, event: Event, name: bytes = b"") -> None:
        """A host that reads so little that this would wait has to come again."""
        with contextlib.suppress(OSError):
            if client.connection.send(NEWS.pack(event, name)) == NEWS.size:
                return
        self._end(client)

    async def _connect(self, caller: _Client, called: _Client) -> None:
        name, answer = secrets.token_bytes(8), asyncio.Future[socket.socket]()
        self._calls[name], caller.deadline = answer, time.monotonic() + _REQUEST_SECONDS
        self._tell(called, Event.CALLED, name)
        try:
            other = await answer
        finally:
            del self._calls[name]
        with other:
            for each in (caller.connection, other):
                each.send(bytes([Verdict.GRANTED]))
            await protocol.splice(caller.connection, other, functools.partial(self._pause, caller))

    def _pause(self, client: _Client, count: int) -> float:
        """Each connection waits behind the bytes of all others, so they share the rate evenly."""
        now = time.monotonic()
        self._busy_until = max(self._busy_until, now - _BURST_SECONDS) + count / self._rate
        client.deadline = self._busy_until + _IDLE_SECONDS
        return max(self._busy_until - now, 0)
