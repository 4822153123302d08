"""A host's tunnel through `actc relay`, which makes the job's other hosts appear on loopback.

For each of them it opens a *door*, which is a local port. The router dials a door as it would dial
the host, so ZeroMQ encrypts the link from one host to the other. `actc_relay` has the protocol.
"""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Coroutine
from typing import Any

from actc_relay import protocol
from actc_relay.protocol import GREETING, NEWS, REQUEST, SECRET_VARIABLE, Event, Purpose, Verdict

from ..addresses import LOOPBACK, Address
from ..control import open_socket
from .dialling import DIAL_SECONDS, StrangerError
from .packets import HOST_BYTES

_RETRY = 0.5  # seconds
_MOST_DOORS = 512


class RefusalError(OSError):
    """The relay has turned this host away."""


class Tunnel:
    """Stays in the job's `room` at the relay, from a thread of its own, until it is closed."""

    def __init__(self, relay: Address, secret: str, room: bytes, host: str, port: int) -> None:
        """`host` is the router's name, and `port` is where it listens."""
        self.relay, self._key, self._room = relay, protocol.key_of(secret), room
        self._name, self._router = bytes.fromhex(host), (LOOPBACK, port)
        #: For each other host that is in the room now. It is replaced, so any thread may read it.
        self.doors: dict[str, Address] = {}
        #: The hosts that the relay has seen leave.
        self.left = set[str]()
        #: The bytes that the relay forwards in a second, once it has been reached.
        self.rate = 0
        #: Why it is not in the room, once an attempt has failed.
        self.error: OSError | None = None
        self._loop, self._tasks = asyncio.new_event_loop(), set[asyncio.Task[None]]()
        self._closing = self._loop.create_future()
        self._thread = threading.Thread(target=self._run, name="actc-tunnel", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set_result, None)
        self._thread.join(2.0)

    def _run(self) -> None:
        staying = self._start(self._stay())
        self._loop.run_until_complete(self._closing)
        self._loop.run_until_complete(asyncio.sleep(0.1))  # for the router's last words
        for task in (tasks := [staying, *self._tasks]):
            task.cancel()
        self._loop.run_until_complete(asyncio.wait(tasks))
        self._loop.close()

    def _start(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        self._tasks.add(task := self._loop.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    # ---- the room

    async def _stay(self) -> None:
        while True:
            try:
                opened = await asyncio.to_thread(open_socket, self.relay, DIAL_SECONDS)
                with protocol.prepare(opened) as connection:
                    self._found = connection.family, connection.getpeername()
                    await self._ask(connection, Purpose.ENTER, self._name)
                    self.error = None
                    await self._hear(connection)
            except (OSError, asyncio.TimeoutError) as error:  # two types, up to Python 3.10
                is_plain = isinstance(error, OSError) and str(error)
                self.error = error if is_plain else TimeoutError("it is silent")  # type: ignore[assignment]
            await asyncio.sleep(_RETRY)

    async def _ask(self, connection: socket.socket, purpose: Purpose, name: bytes) -> None:
        mark, challenge, rate = GREETING.unpack(await _read(connection, GREETING.size))
        if mark != protocol.MARK:
            raise StrangerError("what answers there is no relay, or that of another version")
        request = REQUEST.pack(purpose, self._room, name)
        connection.send(request + protocol.proof(self._key, challenge, request))
        if (verdict := (await _read(connection, 1))[0]) == Verdict.WRONG_SECRET:
            raise RefusalError(f"it has another secret than this host's {SECRET_VARIABLE}")
        if verdict != Verdict.GRANTED:
            raise OSError("it has as many connections as it takes")
        self.rate = rate

    async def _hear(self, connection: socket.socket) -> None:
        keepers, beating = dict[str, asyncio.Task[None]](), self._start(_beat(connection))
        try:
            while True:
                event, name = NEWS.unpack(await _read(connection, NEWS.size))
                host = name[:HOST_BYTES].hex()
                if event == Event.CALLED:
                    self._start(self._carry(Purpose.ANSWER, name))
                elif event == Event.ENTERED and host not in keepers and len(keepers) < _MOST_DOORS:
                    self.left.discard(host)
                    keepers[host] = self._start(self._keep_door(host))
                elif event == Event.LEFT and host in keepers:
                    self.left.add(host)
                    keepers.pop(host).cancel()
        finally:
            for task in (beating, *keepers.values()):
                task.cancel()

    # ---- links

    async def _keep_door(self, host: str) -> None:
        with contextlib.suppress(OSError), socket.create_server((LOOPBACK, 0)) as door:
            door.setblocking(False)
            self.doors = self.doors | {host: (address := door.getsockname())}
            try:
                while True:
                    with contextlib.suppress(OSError):
                        near, _ = await self._loop.sock_accept(door)
                        self._start(self._carry(Purpose.CALL, bytes.fromhex(host), near))
                    await asyncio.sleep(0.01)
            finally:
                self.doors = {k: each for k, each in self.doors.items() if each != address}

    async def _carry(
        self, purpose: Purpose, name: bytes, near: socket.socket | None = None
    ) -> None:
        """One connection of a link. `near` is this host's end, if it is the one that dials."""
        family, address = self._found
        with (
            contextlib.suppress(OSError, asyncio.TimeoutError),
            protocol.prepare(near or socket.socket()) as own,
            protocol.prepare(socket.socket(family)) as far,
        ):
            await asyncio.wait_for(self._loop.sock_connect(far, address), DIAL_SECONDS)
            await self._ask(far, purpose, name)
            if near is None:
                await self._loop.sock_connect(own, self._router)
            await protocol.splice(own, far)


async def _read(connection: socket.socket, count: int) -> bytes:
    return await asyncio.wait_for(protocol.read(connection, count), protocol.SILENT_SECONDS)


async def _beat(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while connection.send(b"\0"):
            await asyncio.sleep(protocol.ALIVE_SECONDS)
