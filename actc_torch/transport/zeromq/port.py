"""A port: one process's attachment to its host's router, with its streams to other ports."""

import atexit
import functools
import logging
import math
import os
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq

from .. import descriptors
from ..addresses import Address
from . import packets, security
from .links import is_connected, receive
from .packets import CONTROL, LANES, ROUTING, Kind
from .streams import HEADER_BYTES, NUMBERING, Stream

logger = logging.getLogger(__name__)

#: The variable in which the launcher gives its agents the location of its router.
ROUTER_VARIABLE = "ACTC_ROUTER"
#: The first byte of a stream's name, if both ends open it. Any other value names a service.
MUTUAL = 0

_TICK = 0.1  # seconds
_ATTACH_SECONDS = 60.0
_PING_SECONDS, _PING_PATIENCE = 0.5, 2.5
_MOST_STREAMS = 8192
LAUNCHER_HAS_ENDED = (
    "This host's `actc launch` has ended, and its agents have no network without it."
)


@dataclass
class Liveness:
    """What pinging another port has shown."""

    asked: float  # when, last
    answered: float  # likewise, or when the pings began
    is_gone: bool = False

    @property
    def silence(self) -> float:
        """The seconds in which its host has not answered, or 0 if that is still short."""
        seconds = time.monotonic() - self.answered
        return seconds if seconds > _PING_PATIENCE else 0.0


class Port:
    """Sends from any thread, and receives in a thread of its own.

    Hold `changed` to use a stream. It is notified whenever packets have arrived.
    """

    def __init__(self, location: str, number: int | None = None) -> None:
        descriptors.check_spare()
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.is_open, self.has_router = True, True
        #: The hosts that this one reaches only through another.
        self.relayed: set[str] = set()
        #: Those that went out of reach while this one was awake, and are not back.
        self.lost: set[str] = set()
        #: The bytes in a second that this host's share of `actc relay` allows.
        self.most_uplink = math.inf
        self._number = secrets.randbelow(2**32 - 256) + 256 if number is None else number
        self._has_warned = False
        self._host, self._pid = "", os.getpid()
        self._streams: dict[tuple[bytes, bytes], Stream] = {}
        self._closed: dict[tuple[bytes, bytes], None] = {}  # the latest
        self._services: dict[int, Callable[[Stream], None]] = {}
        self._liveness: dict[bytes, Liveness] = {}
        self._context: zmq.Context[Any] = zmq.Context()
        # A ZeroMQ socket serves one thread at a time, so sending and receiving have their own.
        self._receivers = [self._connect(location, b"r", lane) for lane in LANES]
        self._senders = [self._connect(location, b"s", lane) for lane in LANES]
        self._attach()
        self._own = packets.pack_address(self.address)
        self._thread = threading.Thread(target=self._run, name="actc-port", daemon=True)
        self._thread.start()

    @property
    def address(self) -> Address:
        return self._host, self._number

    def _connect(self, location: str, role: bytes, lane: int) -> zmq.Socket:
        endpoint, _, key = location.rpartition("#")
        socket = self._context.socket(zmq.DEALER)
        socket.routing_id = b"%b%c%b" % (role, lane, self._number.to_bytes(4, "little"))
        socket.linger, socket.reconnect_ivl, socket.sndhwm = 500, -1, 0
        security.as_client(socket, key)
        socket.connect(endpoint)
        return socket

    def _attach(self) -> None:
        deadline = time.monotonic() + _ATTACH_SECONDS
        try:
            for socket in self._receivers:
                socket.send(packets.with_json(Kind.ATTACH, self._pid), zmq.NOBLOCK)
            for socket in self._receivers:
                # A port with a known number may be sent packets before it is ready.
                while not socket.poll(50) or (packet := socket.recv())[0] != Kind.HOSTS:
                    if time.monotonic() > deadline or not is_connected(socket):
                        raise zmq.Again
                self._take_hosts(packet)
        except zmq.Again:
            self._context.destroy(0)
            raise ConnectionError(LAUNCHER_HAS_ENDED) from None

    def _take_hosts(self, packet: bytes | memoryview) -> None:
        hosts = packets.json_in(packet)
        self._host, self.relayed, self.lost = hosts["own"], {*hosts["relayed"]}, {*hosts["lost"]}
        self.most_uplink = hosts["uplink"]

    def _transmit(self, lane: int, packet: bytes) -> None:
        try:
            if self.is_open:
                self._senders[lane].send(packet, zmq.NOBLOCK)
        except zmq.Again:
            self.has_router = False

    # ---- for the port's users

    def open(self, peer: Address, name: bytes, lane: int) -> Stream:
        """A stream to that port. The first of the name's 8 bytes is `MUTUAL`, or a service."""
        with self.changed:
            stream = self._add(packets.pack_address(peer), name, lane)
            stream.poll()
            return stream

    def _add(self, peer: bytes, name: bytes, lane: int) -> Stream:
        stream = self._streams[peer, name] = Stream(self._transmit, self._own, peer, name, lane)
        self._closed.pop((peer, name), None)
        if not (self.is_open and self.has_router):
            stream.end()
        return stream

    def serve(self, service: int, accept: Callable[[Stream], None]) -> None:
        """Pass each stream that another port opens to this service to `accept`, which is quick."""
        self._services[service] = accept

    def check(self, peer: Address | bytes) -> Liveness:
        """Ping that port now and then, for as long as this is called. It does not wait."""
        key = peer if isinstance(peer, bytes) else packets.pack_address(peer)
        with self.changed:
            now, found = time.monotonic(), self._liveness.get(key)
            if found is None or now - found.asked > _PING_PATIENCE:
                found = self._liveness[key] = Liveness(now - _PING_SECONDS, now)
            if now - found.asked >= _PING_SECONDS:
                found.asked = now
                self._transmit(CONTROL, ROUTING.pack(Kind.PING, key, self._own))
            return found

    def close(self) -> None:
        if not self.is_open or os.getpid() != self._pid:
            return
        with self.changed:
            for stream in list(self._streams.values()):
                stream.close()
            self._transmit(CONTROL, ROUTING.pack(Kind.PONG, self._own, self._own))  # wakes it
            self.is_open = False
            self.changed.notify_all()
        if threading.current_thread() is not self._thread:
            self._thread.join(2.0)

    # ---- the thread

    def _run(self) -> None:
        try:
            self._receive_until_closed()
        finally:
            with self.changed:
                self.has_router, self.is_open = not self.is_open, False
                self._context.destroy()

    def _receive_until_closed(self) -> None:
        poller, ticked = zmq.Poller(), time.monotonic()
        for socket in self._receivers:
            poller.register(socket, zmq.POLLIN)
        while self.is_open:
            for socket, _ in poller.poll(int(1000 * _TICK)):
                for frames in receive(socket):
                    with self.changed:
                        self._receive(self._receivers.index(socket), frames[0].buffer)
                        self.changed.notify_all()
            if (now := time.monotonic()) - ticked >= _TICK:
                ticked = now
                with self.changed:
                    self._tick(now)

    def _receive(self, lane: int, packet: memoryview) -> None:
        if packet[0] == Kind.HOSTS:
            self._take_hosts(packet)
            return
        (kind, _, source), stream = ROUTING.unpack_from(packet), None
        if kind in (Kind.PONG, Kind.GONE):
            self._note_liveness(source, kind == Kind.GONE)
        if kind < Kind.PIECE:
            return
        try:
            name, number = NUMBERING.unpack_from(packet, ROUTING.size)
            if stream := self._streams.get((source, name)) or self._accept(
                source, name, kind, lane
            ):
                if stream.is_open:
                    stream.receive(kind, number, packet[HEADER_BYTES:])
                    stream.on_change()
                elif kind == Kind.POLL:
                    self._reset(source, name)
        except (*packets.MALFORMED, OSError):
            if not self._has_warned:
                logger.warning("Dropped a message that is malformed or above its size limit.")
            self._has_warned = True
            if stream:
                stream.close()

    def _accept(self, source: bytes, name: bytes, kind: int, lane: int) -> Stream | None:
        """A mutual stream that this end has yet to open is left unanswered."""
        if kind != Kind.POLL:
            return None
        is_served = name[0] in self._services and len(self._streams) < _MOST_STREAMS
        if (source, name) in self._closed or not (is_served or name[0] == MUTUAL):
            self._reset(source, name)
        elif is_served:
            self._services[name[0]](stream := self._add(source, name, lane))
            return stream
        return None

    def _reset(self, peer: bytes, name: bytes) -> None:
        self._transmit(CONTROL, ROUTING.pack(Kind.RESET, peer, self._own) + NUMBERING.pack(name, 0))

    def _note_liveness(self, peer: bytes, is_gone: bool) -> None:
        if found := self._liveness.get(peer):
            found.answered, found.is_gone = time.monotonic(), is_gone
        for stream in list(self._streams.values()) if is_gone else ():
            if stream.peer == peer:
                stream.end()

    def _tick(self, now: float) -> None:
        self.has_router &= is_connected(self._receivers[CONTROL])
        for key, stream in list(self._streams.items()):
            if not self.has_router:
                stream.end()
            if stream.is_open:
                stream.tick(now)
            else:
                del self._streams[key]
                self._closed[key] = None
        while len(self._closed) > _MOST_STREAMS:
            del self._closed[next(iter(self._closed))]
        self._liveness = {k: v for k, v in self._liveness.items() if now - v.asked < 60}


def has_launcher() -> bool:
    """Whether this process was started by a launcher that runs a router."""
    return bool(os.environ.get(ROUTER_VARIABLE))


def own_port() -> Port:
    """The port that this process shares among its stores and torch's groups."""
    with _opening:
        return _own_port(os.getpid(), os.environ[ROUTER_VARIABLE])


_opening = threading.Lock()


@functools.cache
def _own_port(pid: int, location: str) -> Port:
    atexit.register((port := Port(location)).close)
    return port
