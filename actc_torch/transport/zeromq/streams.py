"""Streams: messages between two ports that arrive once and in order, although links may break.

The sender cuts messages into numbered packets, and keeps them until they are acknowledged. About
once a second it sends a poll behind them. If the receiver finds that it lacks a packet before the
poll, the sender goes back to that packet. So a slow link never causes a packet to be sent twice.
"""

import struct
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from . import packets
from .packets import CONTROL, ROUTING, Kind

#: After the routing: the stream's name, and the number of a packet.
NUMBERING = struct.Struct("<8sQ")
HEADER_BYTES = ROUTING.size + NUMBERING.size
_PASS = struct.Struct("<I")  # how often the sender has gone back

#: The most bytes that may be unacknowledged, which is TCP's limit on Linux too.
WINDOW = 2**22
_LEAST_COST = 2**12  # that a packet takes of the window
POLL_SECONDS = 1.0


@dataclass(eq=False)
class Outgoing:
    """A message on its way into the stream. Once it `is_taken`, its body may change."""

    head: bytes
    body: memoryview
    is_taken: bool = False


class Stream:
    """One end of a stream. Its port's lock must be held for every call.

    `on_piece` gets each piece of each message, and whether it is the last one. It may raise one of
    `packets.MALFORMED`, which ends the stream. Nothing is sent until the other end has answered.
    """

    def __init__(
        self,
        transmit: Callable[[int, bytes], None],
        own: bytes,
        peer: bytes,
        name: bytes,
        lane: int,
    ) -> None:
        self.peer, self.name = peer, name
        self.on_piece: Callable[[memoryview, bool], None] = lambda piece, is_last: None
        self.on_end: Callable[[], None] = lambda: None
        #: After each packet, and at the end.
        self.on_change: Callable[[], None] = lambda: None
        self.is_open, self.is_answered = True, False
        #: While it is set, nothing more is acknowledged, and so the sender soon pauses.
        self.is_full = False
        self.heard = time.monotonic()  # when the last piece came
        self._transmit, self._own, self._lane = transmit, own, lane
        self._queue: deque[Outgoing] = deque()
        self._unacknowledged: deque[bytes] = deque()
        self._in_flight = self._next = self._pass = 0
        self._expected = self._acknowledged = self._arrived = 0
        self._poll_at = 0.0

    def _header(self, kind: Kind, number: int) -> bytes:
        return ROUTING.pack(kind, self.peer, self._own) + NUMBERING.pack(self.name, number)

    @property
    def is_delivered(self) -> bool:
        """Whether the other end has all that was sent."""
        return not (self._queue or self._unacknowledged)

    # ---- sending

    def send(self, head: bytes, body: memoryview | bytes = b"") -> Outgoing:
        self._queue.append(message := Outgoing(head, memoryview(body)))
        self._fill_window()
        return message

    def _fill_window(self) -> None:
        while self._queue and self._in_flight < WINDOW and self.is_answered and self.is_open:
            message = self._queue[0]
            piece, rest = message.body[: packets.PIECE], message.body[packets.PIECE :]
            kind = Kind.PIECE if len(rest) else Kind.LAST_PIECE
            packet = b"".join([self._header(kind, self._next), message.head, piece])
            message.head, message.body = b"", rest
            if not self._unacknowledged:
                self._poll_at = time.monotonic() + POLL_SECONDS
            self._unacknowledged.append(packet)
            self._in_flight, self._next = self._in_flight + _cost(packet), self._next + 1
            if not len(rest):
                self._queue.popleft()
                message.body, message.is_taken = memoryview(b""), True
            self._transmit(self._lane, packet)

    def poll(self) -> None:
        """Ask the other end what it has."""
        self._poll_at = time.monotonic() + POLL_SECONDS
        self._transmit(self._lane, self._header(Kind.POLL, self._next) + _PASS.pack(self._pass))

    def tick(self, now: float) -> None:
        if now >= self._poll_at and (self._unacknowledged or not self.is_answered):
            self.poll()

    def _take_acknowledgement(self, number: int) -> None:
        while self._unacknowledged and self._next - len(self._unacknowledged) < number:
            self._in_flight -= _cost(self._unacknowledged.popleft())

    def _go_back(self, number: int) -> None:
        self._pass = (self._pass + 1) % 2**32
        first = self._next - len(self._unacknowledged)
        for packet in list(self._unacknowledged)[max(number - first, 0) :]:
            self._transmit(self._lane, packet)

    # ---- receiving

    def receive(self, kind: int, number: int, rest: memoryview) -> None:
        self.is_answered = True
        if kind in (Kind.PIECE, Kind.LAST_PIECE):
            if number == self._expected:
                self._expected, self._arrived = number + 1, self._arrived + _cost(rest)
                self.heard = time.monotonic()
                if self._arrived >= WINDOW // 8:
                    self.acknowledge()
                self.on_piece(rest, kind == Kind.LAST_PIECE)
        elif kind == Kind.POLL:
            self.acknowledge()
            if number > self._expected:
                self._transmit(CONTROL, self._header(Kind.GAP, self._expected) + rest[: _PASS.size])
        elif kind == Kind.ACKNOWLEDGEMENT:
            self._take_acknowledgement(number)
        elif kind == Kind.GAP and _PASS.unpack(rest)[0] == self._pass:
            self._go_back(number)
        elif kind == Kind.RESET:
            self.end()
        self._fill_window()

    def acknowledge(self) -> None:
        if not self.is_full:
            self._acknowledged, self._arrived = self._expected, 0
        self._transmit(CONTROL, self._header(Kind.ACKNOWLEDGEMENT, self._acknowledged))

    # ---- ending

    def close(self) -> None:
        """End both ends. What has not been delivered may be lost."""
        if self.is_open:
            self._transmit(CONTROL, self._header(Kind.RESET, 0))
            self.end()

    def end(self) -> None:
        if self.is_open:
            self.is_open = False
            self._queue.clear()
            self._unacknowledged.clear()
            self.on_end()
            self.on_change()


def _cost(packet: bytes | memoryview) -> int:
    return max(len(packet), _LEAST_COST)
