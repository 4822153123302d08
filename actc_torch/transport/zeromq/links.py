"""A host's links to other hosts: accepting them, dialling them, and noticing when they break.

A link begins with a hello from each side, and carries packets both ways, whoever dialled it.
"""

import contextlib
import secrets
import time
from collections.abc import Callable, Container, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import zmq

from ..._utils.records import from_json
from ..._version import __version__
from .. import addresses
from ..addresses import Address
from . import dialling, packets, security
from .dialling import Answer, Target
from .packets import BULK, CONTROL, LANES, Kind

#: A link that is silent for so many seconds is dropped. Dialling it again loses no message.
SILENCE = 8.0

_ALIVE_SECONDS = {CONTROL: 1.0, BULK: 15.0}  # a home router forgets a connection that is idle
_ENDED_SECONDS = 2.0  # after a host has hung up, in which a live one would be back
_SAME_TIME = 1.0  # seconds
_LONGEST_READ = 4 * packets.LONGEST  # ZeroMQ hangs up on a longer packet, without reading it
_MOST_LINKS, _MOST_ENDED = 512, 64
_NAME_BYTES = 8


@dataclass
class Hello:
    """What each side of a new link says of itself."""

    host: str
    job: dict[str, Any]
    dialled: tuple[str, int] = ("", 0)  # the address, as the side that dials knows it
    is_tunnelled: bool = False  # through `actc relay`
    version: str = __version__
    wire: int = packets.WIRE_VERSION


@dataclass(eq=False)
class Link:
    """Two TCP connections to another host, one for each lane."""

    sockets: list[zmq.Socket]
    far_end: str
    name: bytes = b""  # of an accepted link, by which the listener addresses it
    target: Target | None = None  # of a dialled link
    answer: Answer | None = None  # likewise
    host: str = ""  # once it is up
    is_tunnelled: bool = False
    greeted: set[int] = field(default_factory=set)  # the lanes
    heard: float = field(default_factory=time.monotonic)
    alive_at: list[float] = field(default_factory=lambda: [0.0, 0.0])
    broken: dict[int, float] = field(default_factory=dict)  # the lanes, and since when
    #: The version of each of the directory's records that has been sent over it.
    sent: dict[tuple[str, str], int] = field(default_factory=dict)

    def send(self, lane: int, packet: bytes | zmq.Frame) -> None:
        socket = self.sockets[lane]
        try:
            if self.name:
                socket.send(self.name + bytes([lane]), zmq.NOBLOCK | zmq.SNDMORE)
            socket.send(packet, zmq.NOBLOCK)
        except zmq.ZMQError:
            self.broken.setdefault(lane, time.monotonic())


def receive(socket: zmq.Socket) -> Iterator[list[zmq.Frame]]:
    """Some of the messages that are waiting. Other sockets get their turn in between."""
    for _ in range(32):
        try:
            frames = [socket.recv(zmq.NOBLOCK, copy=False)]
        except zmq.Again:
            return
        while frames[-1].more:
            frames = [*frames[:2], socket.recv(copy=False)]  # three show that there are too many
        yield frames


def is_connected(socket: zmq.Socket) -> bool:
    """For a socket that dials once. After its connection has ended, it takes no message."""
    return bool(cast(int, socket.events) & zmq.POLLOUT)


class Links:
    """The listener and the links of one host. Only the router's thread uses it.

    `greet` gives this host's hello. `admit` takes another host's, and whether this host dialled it,
    and gives the reason to refuse it, if any. `deliver` takes a link, a lane and a packet.
    """

    def __init__(
        self,
        watch: Callable[[zmq.Socket, Callable[[], None] | None], None],
        context: "zmq.Context[Any]",
        key: str,
        greet: Callable[[], Hello],
        admit: Callable[[Hello, bool], str],
        deliver: Callable[[Link, int, zmq.Frame], None],
        warn: Callable[[str], None],
    ) -> None:
        #: For each linked host, the oldest link to it. A direct one comes before a tunnelled one.
        self.by_host: dict[str, Link] = {}
        #: The hosts whose launchers have ended, from the first on.
        self.ended: list[str] = []
        #: The addresses at which other hosts have reached this one.
        self.reached_at: list[Address] = []
        #: The hosts that have left `actc relay`.
        self.left_the_relay: Container[str] = ()
        self._watch, self._context, self._key = watch, context, key
        self._greet, self._admit, self._deliver, self._warn = greet, admit, deliver, warn
        self._links: list[Link] = []
        self._accepted: dict[bytes, Link] = {}
        self._hung_up: dict[str, tuple[float, bool]] = {}  # when, and whether in a tunnel
        self._mute: list[float] = []  # when each connection that has yet to speak was accepted
        self._spoken: list[float] = []  # when each hello came that matches none of those yet

    def _socket(self, kind: int) -> zmq.Socket:
        socket = self._context.socket(kind)
        socket.linger, socket.ipv6, socket.maxmsgsize = 200, True, _LONGEST_READ
        socket.rcvhwm, socket.sndhwm = 16, 100_000  # the streams' windows bound what is queued
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 30, 10
        socket.tcp_maxrt = 60_000
        return socket

    def listen(self, port: int, host: str = "*") -> int:
        """Returns the port. Raises OSError if it is taken."""
        listener = self._socket(zmq.ROUTER)
        listener.router_mandatory, listener.backlog = True, _MOST_LINKS
        listener.ipv6 = host == "*" or ":" in host
        security.as_server(listener, self._key)
        try:
            listener.bind(f"tcp://{addresses.show((host, port))}")
        except zmq.ZMQError as error:
            listener.close(0)
            raise OSError(error.errno, error.strerror) from None
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        failures = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        monitor = listener.get_monitor_socket(events | failures)
        self._watch(listener, lambda: self._read_accepted(listener))
        self._watch(monitor, lambda: self._read_events(monitor))
        return int(listener.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def dial(self, target: Target, answer: Answer) -> None:
        link = Link([], answer.address[0], b"", target, answer, is_tunnelled=target.is_door)
        name, hello = b"L" + secrets.token_bytes(_NAME_BYTES - 1), self._greet()
        hello.dialled, hello.is_tunnelled = answer.address, target.is_door
        for lane in LANES:
            link.sockets.append(socket := self._socket(zmq.DEALER))
            socket.routing_id, socket.reconnect_ivl = name + bytes([lane]), -1
            socket.ipv6 = ":" in answer.address[0]
            security.as_client(socket, self._key)
            socket.connect(f"tcp://{addresses.show(answer.address)}")
            link.send(lane, packets.with_json(Kind.HELLO, asdict(hello)))
            self._watch(socket, lambda lane=lane: self._read_dialled(link, lane))  # type: ignore[misc]
        self._links.append(link)

    # ---- reading

    def _read_events(self, monitor: zmq.Socket) -> None:
        for frames in receive(monitor):
            event = int.from_bytes(frames[0].bytes[:2], "little")
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._mute.append(time.monotonic())
            elif event == zmq.EVENT_DISCONNECTED:  # it does not say whose, so a send has to show
                for link in self._accepted.values():
                    link.alive_at = [0.0, 0.0]
            else:
                self._warn("Turned away a connection that is malformed, or has another secret.")

    def _read_dialled(self, link: Link, lane: int) -> None:
        for frames in receive(link.sockets[lane]):
            self._read(link, lane, frames)
            if link.sockets[lane].closed:
                return

    def _read_accepted(self, listener: zmq.Socket) -> None:
        for sender, *frames in receive(listener):
            name, lane = sender.bytes[:-1], sender.bytes[-1]
            if (link := self._accepted.get(name)) is None:
                link = Link([listener, listener], _origin(frames[0]), name or b"?")
            self._read(link, lane, frames)

    def _read(self, link: Link, lane: int, frames: list[zmq.Frame]) -> None:
        packet = frames[0].buffer
        if len(packet) > packets.LONGEST:
            limit = f"above the limit of {packets.LONGEST:,} bytes"
            self._warn(f"Dropped a message from {link.far_end} that is {limit}.")
            return
        try:
            if len(frames) > 1 or lane not in LANES:
                raise ValueError
            link.heard, kind = time.monotonic(), Kind(packet[0])
            if kind == Kind.HELLO:
                self._hear_hello(link, lane, packets.json_in(packet))
            elif kind == Kind.REFUSAL and link.target and not link.host:
                link.target.refusal = str(packets.json_in(packet))
                self._drop(link)
            elif kind == Kind.GOODBYE:
                if packets.json_in(packet) and link.host:
                    self._note_ended(link.host)
                self._drop(link)
            elif not link.host:
                if not link.target:  # this side has given the link up, and the other has not
                    link.send(CONTROL, packets.with_json(Kind.GOODBYE, False))
            elif kind != Kind.ALIVE:
                self._deliver(link, lane, frames[0])
        except packets.MALFORMED:
            self._warn(f"Dropped a malformed message from {link.far_end}.")

    def _hear_hello(self, link: Link, lane: int, said: Any) -> None:
        own, is_dialled = self._greet(), link.target is not None
        if link.host or lane in link.greeted or len(self._links) >= _MOST_LINKS:
            return
        self._spoken += [time.monotonic()] * (not is_dialled)
        if (said["version"], said["wire"]) != (own.version, own.wire):
            problem = (
                f"one host has actc_torch {said['version']:.20} (wire format {int(said['wire'])}), "
                f"and the other {own.version} ({own.wire}). Install the same version on both."
            )
        else:
            packets.check_host((hello := from_json(Hello, said)).host)
            problem = (
                "it is this host" if hello.host == own.host else self._admit(hello, is_dialled)
            )
        if problem and link.target:
            link.target.refusal = problem
            self._drop(link)
        elif problem:
            link.send(lane, packets.with_json(Kind.REFUSAL, problem))
            if said.get("host") != own.host:
                self._warn(f"Turned away the host at {link.far_end}: {problem}")
        elif link.target:
            link.target.host, link.target.refusal = hello.host, ""
            link.target.is_dialling, link.target.failures, link.target.hang_ups = False, 0, 0
            self._bring_up(link, hello.host)
        else:
            self._accept(link, lane, hello, own)

    def _accept(self, link: Link, lane: int, hello: Hello, own: Hello) -> None:
        if not link.greeted:
            self._accepted[link.name] = link
            self._links.append(link)
        link.greeted.add(lane)
        if len(link.greeted) == len(LANES):
            link.send(CONTROL, packets.with_json(Kind.HELLO, asdict(own)))
            link.is_tunnelled = hello.is_tunnelled
            if not link.is_tunnelled:
                self.reached_at = [*dict.fromkeys([hello.dialled, *self.reached_at])][:4]
            self._bring_up(link, hello.host)

    # ---- links that come and go

    def _bring_up(self, link: Link, host: str) -> None:
        link.host = host
        self._choose_links()
        self._hung_up.pop(host, None)
        self.ended = [each for each in self.ended if each != host]

    def _note_ended(self, host: str) -> None:
        self.ended = [*dict.fromkeys([*self.ended, host])][-_MOST_ENDED:]

    def _drop(self, link: Link) -> None:
        if link not in self._links:
            return
        self._links.remove(link)
        self._accepted.pop(link.name, None)
        if link.target:
            link.target.fail()
            for socket in link.sockets:
                self._watch(socket, None)
                socket.close()
        self._choose_links()

    def _choose_links(self) -> None:
        best_first = sorted(self._links, key=lambda each: each.is_tunnelled)
        self.by_host = {each.host: each for each in reversed(best_first) if each.host}

    def check(self, has_slept: bool) -> None:
        """Keep the links alive, and drop the broken ones.

        After this process `has_slept`, a closed link does not show that the other host has ended.
        """
        now, spare = time.monotonic(), self._spare_links()
        for link in list(self._links):
            for lane in LANES if link.target else ():
                if not is_connected(link.sockets[lane]):
                    link.broken.setdefault(lane, now)
            for lane in LANES if link.host else ():
                if now >= link.alive_at[lane]:
                    link.alive_at[lane] = now + _ALIVE_SECONDS[lane]
                    link.send(lane, bytes([Kind.ALIVE]))
            # A process that ends closes both lanes at once. A network that fails closes one first.
            is_half_closed = len(link.broken) == 1 and now - min(link.broken.values()) > _SAME_TIME
            if has_slept or is_half_closed or now - link.heard > SILENCE or link in spare:
                link.send(CONTROL, packets.with_json(Kind.GOODBYE, False))
                self._drop(link)
            elif len(link.broken) == len(LANES):
                self._note_hang_up(link)
                self._drop(link)
        for host, (since, was_tunnelled) in list(self._hung_up.items()):
            if host in self.by_host or now - since > _ENDED_SECONDS:
                del self._hung_up[host]
                # A relay that restarts hangs up on all, and they are still there.
                if host not in self.by_host and (host in self.left_the_relay or not was_tunnelled):
                    self._note_ended(host)
        self._check_mute(now)

    def _spare_links(self) -> list[Link]:
        """Two hosts may dial each other at once. A direct link stays, or the lower one's."""
        if len(self._links) == len(self.by_host):
            return []
        own, kept, spare = self._greet().host, set[str](), []
        by_caller = sorted(self._links, key=lambda each: (own < each.host) != bool(each.target))
        for link in sorted(by_caller, key=lambda each: each.is_tunnelled):
            if link.target and link.host in kept:
                spare.append(link)
            # One that has died without a word must not take the place of a new one.
            if link.host and time.monotonic() - link.heard < 2 * _ALIVE_SECONDS[CONTROL]:
                kept.add(link.host)
        return spare

    def _note_hang_up(self, link: Link) -> None:
        if link.host:
            self._hung_up[link.host] = time.monotonic(), link.is_tunnelled
        elif link.is_tunnelled:  # all in a room have one secret
            return
        elif link.target and link.answer and (self._key or link.answer.is_encrypted):
            # Once may be a host that was just ending.
            link.target.hang_ups += 1
            if link.target.hang_ups > 1:
                link.target.refusal = dialling.secret_problem(bool(self._key), link.answer)

    def _check_mute(self, now: float) -> None:
        """ZeroMQ hangs up on a bad or huge frame without a word. Such a connection has no hello."""
        matched = min(len(self._mute), len(self._spoken))
        self._mute = self._mute[matched:]
        self._spoken = [at for at in self._spoken[matched:] if now - at < _SAME_TIME]
        if self._mute and now - self._mute[0] > SILENCE:
            self._mute = [since for since in self._mute if now - since <= SILENCE]
            self._warn(
                "Ignored a connection that sent no valid hello. Its message may have been "
                f"malformed, or above the limit of {packets.LONGEST:,} bytes."
            )

    def say_goodbye(self) -> None:
        for link in self._links:
            link.send(CONTROL, packets.with_json(Kind.GOODBYE, True))


def _origin(frame: zmq.Frame) -> str:
    with contextlib.suppress(zmq.ZMQError):
        return str(frame.get("Peer-Address")).removeprefix("::ffff:")  # type: ignore[arg-type]
    return "an unknown address"
