"""What the agents of one epoch do all together, with a checksum on every message.

An agent needs links only to those 1, 2, 4, ... places before and after it.
"""

import json
import zlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import MessageError
from ..transport.frames import Frame, Header, Kind
from ..transport.gloo.connection import Transfer
from ..transport.gloo.pool import ConnectionPool
from .peers import Links, Patience

_OPENING = 200  # bytes of a report that travel with its length; most reports need no more
_MAX_REPORT_BYTES = 2**28
_SEGMENT = 2**20  # bytes, as in gloo's all-reduce


@dataclass
class Meter:
    bytes: int = 0  # sent outside rounds


class Parcel:
    """A message that has been asked for."""

    def __init__(self, mesh: Links, size: int, sender: int, tag: int) -> None:
        self._mesh, self._sender, self._frame = mesh, sender, Frame(size, is_passing=True)
        self._frame.clear()
        self._transfer = mesh.irecv(self._frame.tensor, sender, tag)

    @property
    def has_arrived(self) -> bool:
        return self._frame.has_arrived

    def take(self, what: str) -> tuple[Header, Tensor]:
        self._mesh.wait([self._transfer], what)
        return self._frame.open(self._sender, 0, 0, what), self._frame.payload

    def take_as(self, like: Tensor, what: str) -> Tensor:
        return self.take(what)[1].view(like.dtype)


class ProcessGroup(Links):
    def __init__(
        self,
        agent: int,
        members: Sequence[int],
        switchboard: ConnectionPool | None = None,
        patience: Patience | None = None,
        meter: Meter | None = None,
    ) -> None:
        super().__init__(agent, members, switchboard, patience)
        self.meter = meter or Meter()
        self._place = self.members.index(agent)
        self._hops = [2**k for k in range(len(self.peers).bit_length())]
        self._opening_tag, self._bulk_tag = self.reserve_tags(1), self.reserve_tags(1)
        self._openings: dict[int, deque[Parcel]] = {}

    def _at(self, hop: int) -> int:
        return self.members[(self._place + hop) % len(self.members)]

    def connect(self) -> None:
        self.reach((self._at(way * hop) for hop in self._hops for way in (1, -1)), "connecting")
        # gloo sends only once the receiver has posted, so posting early saves a trip.
        for sender in map(self._at, self._hops):
            self._openings[sender] = deque(self._expect_opening(sender) for _ in range(2))

    def _expect_opening(self, sender: int) -> Parcel:
        return Parcel(self, _OPENING, sender, self._opening_tag)

    def dispatch(self, values: Tensor, receivers: Sequence[int]) -> list[Transfer]:
        """Send a copy of a flat tensor, which each receiver has to `expect`."""
        return self._dispatch(values.contiguous().view(torch.uint8), receivers, self._bulk_tag)

    def _dispatch(
        self, data: Tensor, receivers: Sequence[int], tag: int, length: int = 0
    ) -> list[Transfer]:
        frame = Frame(len(data), is_passing=True)
        frame.payload.copy_(data)
        frame.seal(Header(Kind.DATA, 0, self.agent, 0, length, 0))
        self.meter.bytes += len(frame.tensor) * len(receivers)
        return [self.isend(frame.tensor, peer, tag) for peer in receivers]

    def expect(self, size: int, sender: int) -> Parcel:
        return Parcel(self, size, sender, self._bulk_tag)

    def gather(self, value: Any, what: str) -> dict[int, Any]:
        """Every member's JSON value. With each hop an agent knows twice as many (Bruck's way)."""
        texts = [json.dumps(value)]
        for hop in self._hops:
            count = min(hop, len(self.members) - hop)
            sends = self._send_report(_packed(texts[:count]), self._at(-hop))
            texts += _unpacked(self._receive_report(self._at(hop), what))
            self.wait(sends, what)
        return dict(sorted((self._at(k), json.loads(text)) for k, text in enumerate(texts)))

    def _send_report(self, report: bytes, receiver: int) -> list[Transfer]:
        data = torch.frombuffer(bytearray(report.ljust(_OPENING)), dtype=torch.uint8)
        sends = self._dispatch(data[:_OPENING], [receiver], self._opening_tag, len(report))
        return sends + (self.dispatch(data[_OPENING:], [receiver]) if len(data) > _OPENING else [])

    def _receive_report(self, sender: int, what: str) -> bytes:
        openings = self._openings[sender]
        header, opening = openings.popleft().take(what)
        openings.append(self._expect_opening(sender))
        if (length := header.first) > _MAX_REPORT_BYTES:
            raise MessageError(f"Agent {sender} announced {length} bytes in {what}.", sender)
        parts = [opening[:length]]
        if length > _OPENING:
            parts.append(self.expect(length - _OPENING, sender).take(what)[1])
        return b"".join(part.numpy().tobytes() for part in parts)

    def broadcast(self, values: Tensor, root: int, what: str) -> None:
        """Of a flat tensor, from each member to the next, so that no uplink carries it twice."""
        if self.agent != root:
            values.copy_(self.expect(values.nbytes, self._at(-1)).take_as(values, what))
        if self._at(1) != root:
            self.wait(self.dispatch(values, [self._at(1)]), what)

    def sum(self, values: Tensor, what: str) -> None:
        """Of a flat tensor, around the ring. It adds in the order of gloo's all-reduce, and so
        gives the same bits."""
        count = len(self.members)
        segments = max(-(-values.nbytes // (_SEGMENT * count)), 2)
        size = segments * -(-len(values) // (segments * count))

        def block(step: int) -> Tensor:
            start = (self._place + step + 1) % count * size
            return values[start : start + size]

        steps, parcels = 2 * (count - 1), deque[Parcel]()
        for step in range(-1, steps):  # each receive is posted a step early
            if step + 1 < steps:
                parcels.append(self.expect(block(step + 2).nbytes, self._at(1)))
            if step >= 0:
                sends = self.dispatch(block(step), [self._at(-1)])
                arrived, own = parcels.popleft().take_as(values, what), block(step + 1)
                own.add_(arrived) if step < count - 1 else own.copy_(arrived)
                self.wait(sends, what)


def _packed(texts: list[str]) -> bytes:
    """Agents mostly report the same, and that travels once."""
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    return zlib.compress(json.dumps([list(places), [places[text] for text in texts]]).encode(), 1)


def _unpacked(report: bytes) -> list[str]:
    distinct, places = json.loads(zlib.decompress(report))
    return [distinct[place] for place in places]
