"""A host's router: it forwards packets between the host's own ports and the other hosts."""

import contextlib
import logging
import math
import secrets
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psutil
import zmq

from .. import descriptors
from ..addresses import LOOPBACK, Address
from . import dialling, packets, security
from .dialling import Target
from .directory import Directory, View
from .links import SILENCE, Hello, Link, Links, receive
from .packets import CONTROL, HOST_BYTES, ROUTING, Kind
from .tunnel import Tunnel

logger = logging.getLogger(__name__)

_TICK = 0.1  # seconds
_SOON, _RARELY = 0.5, 60.0  # seconds between attempts to dial a host that is lost, or relayed
_YIELDING = 1.0  # seconds for which one of two hosts lets the other dial first
_MOST_TARGETS = 256
_EAGER_ATTEMPTS = 10  # at an address that is only remembered
_AMPLE_DESCRIPTORS = 4096
_WARNING_SECONDS = 30.0  # in which a warning is not repeated


class Router:
    """Listens at one TCP port, dials the hosts that it learns of, and forwards in its own thread.

    `job` describes this host's job to the others. `admit` takes another host's description, and
    whether this host dialled it, and gives the reason to refuse that host, if any.
    """

    def __init__(
        self,
        key: str,
        job: Callable[[], dict[str, Any]] = dict,
        admit: Callable[[dict[str, Any], bool], str] = lambda job, is_dialled: "",
    ) -> None:
        security.check_support(key)
        descriptors.check_spare()
        #: This host's name. It is new at each start.
        self.host = secrets.token_hex(HOST_BYTES)
        self.view, self.is_dialling = View(), True
        #: Where other hosts may dial this one.
        self.addresses: list[Address] = []
        self._context: zmq.Context[Any] = zmq.Context()
        self._context.linger = 0
        self._poller, self._readers = zmq.Poller(), dict[zmq.Socket, Callable[[], None]]()
        self._links = Links(
            self._watch, self._context, key, lambda: Hello(self.host, job()),
            lambda hello, is_dialled: admit(hello.job, is_dialled), self._from_a_link, self.warn,
        )  # fmt: skip
        self._directory, self._published = Directory(self.host), dict[str, Any]()
        self._targets: dict[tuple[Address, ...], Target] = {}
        self._first: Target | None = None
        self._doors: dict[Address, Target] = {}
        self.tunnel: Tunnel | None = None
        self._ports: dict[bytes, int] = {}  # with the id of each one's process
        self._routes, self._lost = b"", list[str]()
        self._warned: dict[str, float] = {}
        self._folder = tempfile.TemporaryDirectory(prefix="actc-")
        local_key = secrets.token_hex(16) if zmq.has("curve") else ""
        authenticator = security.Authenticator(self._context, [key, local_key])
        self._watch(authenticator.socket, authenticator.answer)
        #: What a process on this host needs to attach, as in `Port(router.location)`.
        self.location = self._listen_locally(local_key)
        self._is_open = True
        self._thread = threading.Thread(target=self._run, name="actc-router", daemon=True)

    def _listen_locally(self, key: str) -> str:
        """A socket in a private folder needs no encryption. Windows has only TCP.

        libzmq aborts if it lacks a descriptor to accept at such a socket, but not at a TCP port.
        """
        self._local = local = self._context.socket(zmq.ROUTER)
        local.router_mandatory, local.sndhwm, local.rcvhwm = True, 100_000, 64
        self._watch(local, self._from_ports)
        path = str(Path(self._folder.name, "router"))
        if sys.platform != "win32" and descriptors.limit() >= _AMPLE_DESCRIPTORS:
            with contextlib.suppress(zmq.ZMQError):  # a long path, or a disk that has no sockets
                local.bind(f"ipc://{path}")
                return f"ipc://{path}#"
        security.as_server(local, key)
        return f"tcp://{LOOPBACK}:{local.bind_to_random_port(f'tcp://{LOOPBACK}')}#{key}"

    @property
    def known_at(self) -> list[Address]:
        """`addresses`, and those at which other hosts have reached this one."""
        return list(dict.fromkeys([*self.addresses, *self._links.reached_at]))

    def listen(self, port: int, host: str = "*") -> int:
        """Before `start`. Returns the port, and raises OSError if it is taken."""
        return self._links.listen(port, host)

    def join(self, address: Address) -> Target:
        """Before `start`: keep dialling this address. The result says how that goes."""
        self._first = self._targets[address,] = Target([address])
        return self._first

    def recall(self, addresses: Sequence[Address]) -> None:
        """Before `start`: a host of the job once had these addresses."""
        self._targets.setdefault(tuple(addresses), Target(addresses))

    def use_relay(self, relay: Address, secret: str, room: bytes, port: int) -> None:
        """Before `start`: reach the hosts in that room of `actc relay`. `port` is `listen`'s."""
        self.tunnel = Tunnel(relay, secret, room, self.host, port)
        self._links.left_the_relay = self.tunnel.left

    def start(self) -> None:
        # Once glibc has freed a block of this size, it stops mapping fresh pages for each packet.
        bytes(2**24)
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def publish(self, name: str, value: Any) -> None:
        """Show a JSON value to all hosts, in their `view`."""
        self._published = self._published | {name: value}

    def close(self) -> None:
        self._is_open = False
        if self._thread.is_alive():
            self._thread.join()
        self._context.destroy()
        if self.tunnel:
            self.tunnel.close()
        self._folder.cleanup()

    # ---- the thread

    def _watch(self, socket: zmq.Socket, reader: Callable[[], None] | None) -> None:
        self._poller.register(socket, zmq.POLLIN if reader else 0)
        if reader:
            self._readers[socket] = reader
        else:
            del self._readers[socket]

    def _run(self) -> None:
        ticked, wall = time.monotonic(), time.time()
        while self._is_open:
            ready = self._poller.poll(int(1000 * _TICK))
            if time.time() - wall > SILENCE - 1:  # the monotonic clock stops while a laptop sleeps
                self._tick(has_slept=True)
            wall = time.time()
            self._read(ready)
            if time.monotonic() - ticked >= _TICK:
                ticked = time.monotonic()
                self._tick(has_slept=False)
        self._read(self._poller.poll(0))
        self._tick(has_slept=False)  # the last records
        self._links.say_goodbye()

    def _read(self, ready: Sequence[tuple[Any, int]]) -> None:
        for socket, _ in ready:
            if reader := self._readers.get(socket):
                reader()

    def _tick(self, has_slept: bool) -> None:
        links, directory = self._links, self._directory
        links.check(has_slept)
        for name, value in self._published.items():
            directory.publish(name, value)
        if directory.update(links.by_host, self.known_at, links.ended):
            known = dict.fromkeys([*self._lost, *(() if has_slept else self.view.peers)])
            self.view = directory.view
            self._lost = [host for host in known if host not in self.view.peers][-_MOST_TARGETS:]
            self._learn_targets()
            self._tell_ports()
        self._doors = {
            door: self._doors.get(door) or self._target([door], host, is_door=True)
            for host, door in (self.tunnel.doors if self.tunnel else {}).items()
        }
        if self.is_dialling and self._is_open:
            for target in (*self._targets.values(), *self._doors.values()):
                self._dial(target)

    def warn(self, text: str) -> None:
        """Log it, unless that has just been done. Any thread may call this."""
        now = time.monotonic()
        self._warned = {k: at for k, at in self._warned.items() if now - at < _WARNING_SECONDS}
        if text not in self._warned and len(self._warned) < 20:
            self._warned = self._warned | {text: now}
            logger.warning("%s", text)

    def has_spare_descriptors(self) -> bool:
        """Callers that never greet may hold them all for a while. ZeroMQ then hangs up on those."""
        try:
            descriptors.check_spare()
        except OSError as error:
            self.warn(f"This host waits for connections to close. {error.strerror}")
            return False
        return True

    # ---- dialling

    def _target(self, addresses: Sequence[Address], host: str, is_door: bool = False) -> Target:
        return Target(addresses, host, _YIELDING * (host < self.host), is_door)

    def _learn_targets(self) -> None:
        """The addresses of a host that has left are kept, since it may come back there."""
        for host, peer in self.view.peers.items():
            if not (known := tuple(peer.contact.addresses[:8])):
                continue
            if (target := self._targets.get(known)) is None:
                self._targets = {
                    k: t for k, t in self._targets.items() if t.host != host or t is self._first
                }
                self._targets[known] = self._target(known, host)
            elif target.host not in self.view.peers:
                target.host = host
        if len(self._targets) > _MOST_TARGETS:
            del self._targets[next(k for k, t in self._targets.items() if t is not self._first)]

    def _dial(self, target: Target) -> None:
        now, link = time.monotonic(), self._links.by_host.get(target.host)
        is_linked = link and (target.is_door or not link.is_tunnelled)
        if answer := target.take_answer():
            if is_linked:
                target.is_dialling = False
            elif self.has_spare_descriptors():
                self._links.dial(target, answer)
            else:
                target.fail()
        elif is_linked:
            target.failures, target.due = 0, now + _YIELDING / 4 * (target.host < self.host)
        elif not target.is_dialling:
            longest = _RARELY if self._is_needless(target) else _SOON * (1 if target.is_door else 4)
            if now >= target.due + min(_SOON * (2 ** min(target.failures, 10) - 1) / 2, longest):
                target.is_dialling = True
                target.knocks = dialling.knock_in_background(target.addresses)

    def _is_needless(self, target: Target) -> bool:
        if target.refusal or target.is_door:
            return bool(target.refusal)
        if not target.host and target is not self._first:  # a stranger may have that address now
            return bool(self.view.peers) or target.failures > _EAGER_ATTEMPTS
        return target.host in self.view.peers

    # ---- forwarding

    def _from_a_link(self, link: Link, lane: int, frame: zmq.Frame) -> None:
        if frame.buffer[0] == Kind.RECORD:
            self._directory.hear(packets.json_in(frame.buffer))
        elif packets.is_routed(frame.buffer[0]):
            self._forward(lane, frame, may_use_a_relay=False)
        else:
            raise ValueError

    def _from_ports(self) -> None:
        for sender, frame, *_ in receive(self._local):
            port, lane = sender.bytes[2:], sender.bytes[1] % 2
            try:
                if frame.buffer[0] == Kind.ATTACH:
                    self._ports[port] = int(packets.json_in(frame.buffer))
                    self._to_port(port, lane, self._describe_routes())
                else:
                    self._forward(lane, frame, may_use_a_relay=True)
            except packets.MALFORMED:
                self.warn("Dropped a malformed message from a process on this host.")

    def _forward(self, lane: int, frame: zmq.Frame, may_use_a_relay: bool) -> None:
        kind, destination, source = ROUTING.unpack_from(frame.buffer)
        host, port, answer = packets.host_of(destination), destination[HOST_BYTES:], None
        if host == self.host:
            # A forked data loader keeps the sockets of a dead agent open.
            is_dead = kind == Kind.PING and _has_ended(self._ports.get(port, -1))
            if is_dead or not self._to_port(port, lane, frame):
                answer = Kind.GONE
            elif kind == Kind.PING:
                answer = Kind.PONG
        elif link := self._links.by_host.get(host):
            link.send(lane, frame)
        elif may_use_a_relay and (peer := self.view.peers.get(host)):
            if link := self._links.by_host.get(peer.relay):
                link.send(lane, frame)
        elif may_use_a_relay and host in self.view.ended:
            answer = Kind.GONE
        if answer and kind in (Kind.PING, Kind.POLL):
            self._forward(CONTROL, zmq.Frame(ROUTING.pack(answer, source, destination)), True)

    def _to_port(self, port: bytes, lane: int, packet: bytes | zmq.Frame) -> bool:
        """False if no process is attached as that port."""
        try:
            self._local.send(b"r%c%b" % (lane, port), zmq.NOBLOCK | zmq.SNDMORE)
            self._local.send(packet, zmq.NOBLOCK)
        except zmq.Again:  # its process is frozen, and the stream will send the packet again
            pass
        except zmq.ZMQError:
            self._ports.pop(port, None)
            return False
        return True

    def _describe_routes(self) -> bytes:
        relayed = sorted(host for host, peer in self.view.peers.items() if peer.relay)
        routes = {"own": self.host, "relayed": relayed, "lost": self._lost}
        return packets.with_json(Kind.HOSTS, routes | {"uplink": self.most_uplink})

    @property
    def most_uplink(self) -> float:
        """The bytes in a second that this host can spread over its peers, for the relay's limit."""
        peers = self.view.peers.values()
        if not (self.tunnel and (tunnelled := sum(peer.is_tunnelled for peer in peers))):
            return math.inf
        return self.tunnel.rate / (1 + len(self.tunnel.doors)) * len(peers) / tunnelled

    def _tell_ports(self) -> None:
        if (routes := self._describe_routes()) != self._routes:
            self._routes = routes
            for port in list(self._ports):
                self._to_port(port, CONTROL, routes)


def _has_ended(pid: int) -> bool:
    with contextlib.suppress(OSError):  # asking takes a descriptor
        return not psutil.pid_exists(pid)
    return False
