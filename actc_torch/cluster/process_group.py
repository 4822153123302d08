"""The process group of one epoch: gather, broadcast and all-reduce, in checked frames.

An agent needs connections only to the members 1, 2, 4, ... places before and after it.
"""

import json
import zlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..errors import MessageError
from ..transport.base import ENVELOPE, Transfer, Waiting
from ..transport.frames import Frame, Header, Kind
from .mailbox import Mailbox
from .peers import Network, Peers
from .waiting import WaitClock

_HEAD = 200  # bytes of a report that travel with its length; most reports need no more
_MAX_REPORT_BYTES = 2**28
_SEGMENT = 2**20  # bytes, as in torch's all-reduce


@dataclass
class TrafficMeter:
    """The bytes that an agent has sent outside rounds, and its waits, over all its epochs."""

    bytes: int = 0
    waits: WaitClock = field(default_factory=WaitClock)
    uplink: float = 0.0  # bytes in a second, once the links have been timed


class PostedReceive:
    """A receive that has been started, with the frame that it will fill."""

    def __init__(self, peers: Peers, size: int, sender: int, tag: int) -> None:
        self._peers, self._sender, self._frame = peers, sender, Frame(size, is_temporary=True)
        self._frame.clear()
        self._transfer = peers.irecv(self._frame.tensor, sender, tag)

    @property
    def has_arrived(self) -> bool:
        return self._frame.has_arrived

    def take(self, what: str) -> tuple[Header, Tensor]:
        self._peers.wait([self._transfer], what)
        return self._frame.open(self._sender, 0, 0, what), self._frame.payload

    def take_as(self, like: Tensor, what: str) -> Tensor:
        return self.take(what)[1].view(like.dtype)


class ProcessGroup(Peers):
    """Collective operations among the members of one epoch. It is apart from torch's groups."""

    def __init__(
        self,
        agent: int,
        members: Sequence[int],
        network: Network | None = None,
        meter: TrafficMeter | None = None,
        mailbox: Mailbox | None = None,
    ) -> None:
        super().__init__(agent, members, network)
        self.meter = meter or TrafficMeter()
        #: It outlives the epoch, as the meter does.
        self.mailbox = mailbox or Mailbox(agent)
        #: In bytes per second, once a large transfer has had it measured.
        self.slowest_uplink = 0.0
        #: The members whose messages to some other member pass through a third host.
        self.relayed: list[int] = []
        self._place = self.members.index(agent)
        self._hops = [2**k for k in range(len(self.peers).bit_length())]
        self._head_tag, self._bulk_tag = self.reserve_tags(1), self.reserve_tags(1)
        self._heads: dict[int, deque[PostedReceive]] = {}

    def _watch(self, waiting: Waiting, what: str) -> None:
        with self.meter.waits.running():
            super()._watch(waiting, what)

    def at(self, hop: int) -> int:
        """The member so many places after this agent, around the ring."""
        return self.members[(self._place + hop) % len(self.members)]

    def connect(self) -> None:
        self.connect_to((self.at(way * hop) for hop in self._hops for way in (1, -1)), "connecting")
        # A transport may send only once the receiver has posted, so posting early saves a trip.
        for sender in map(self.at, self._hops):
            self._heads[sender] = deque(self._post_head(sender) for _ in range(2))

    @property
    def envelope(self) -> int:
        """The bytes that a letter costs beside its content."""
        return self._network.transport.envelope if self.peers else ENVELOPE

    @property
    def most_uplink(self) -> float:
        return self._network.transport.most_uplink

    def find_relayed(self) -> None:
        """Collective. Two agents are always linked, or relayed whichever of them owns."""
        if len(self.members) > 2 and (transport := self._network.transport).has_relays:
            answers = self.gather(transport.is_relayed, "connecting")
            if not all(answers.values()):
                self.relayed = [member for member, is_relayed in answers.items() if is_relayed]

    def _post_head(self, sender: int) -> PostedReceive:
        return PostedReceive(self, _HEAD, sender, self._head_tag)

    def send_copy(
        self, values: Tensor, receivers: Sequence[int], tag: int | None = None
    ) -> list[Transfer]:
        """Send a copy of a flat tensor. Without a `tag`, each receiver calls `post_receive`."""
        data = values.contiguous().view(torch.uint8)
        return self._send_copy(data, receivers, self._bulk_tag if tag is None else tag)

    def _send_copy(
        self, data: Tensor, receivers: Sequence[int], tag: int, length: int = 0
    ) -> list[Transfer]:
        frame = Frame(len(data), is_temporary=True)
        frame.payload.copy_(data)
        frame.seal(Header(Kind.DATA, 0, self.agent, 0, length, 0))
        self.meter.bytes += len(frame.tensor) * len(receivers)
        return [self.isend(frame.tensor, peer, tag) for peer in receivers]

    def post_receive(self, size: int, sender: int) -> PostedReceive:
        return PostedReceive(self, size, sender, self._bulk_tag)

    def gather(self, value: Any, what: str) -> dict[int, Any]:
        """Every member's JSON value. With each hop an agent knows twice as many (Bruck's way)."""
        texts = [json.dumps(value)]
        for hop in self._hops:
            count = min(hop, len(self.members) - hop)
            sends = self._send_report(_packed(texts[:count]), self.at(-hop))
            texts += _unpacked(self._receive_report(self.at(hop), what))
            self.wait(sends, what)
        return dict(sorted((self.at(k), json.loads(text)) for k, text in enumerate(texts)))

    def _send_report(self, report: bytes, receiver: int) -> list[Transfer]:
        data = torch.frombuffer(bytearray(report.ljust(_HEAD)), dtype=torch.uint8)
        sends = self._send_copy(data[:_HEAD], [receiver], self._head_tag, len(report))
        return sends + (self.send_copy(data[_HEAD:], [receiver]) if len(data) > _HEAD else [])

    def _receive_report(self, sender: int, what: str) -> bytes:
        heads = self._heads[sender]
        header, head = heads.popleft().take(what)
        heads.append(self._post_head(sender))
        if (length := header.first) > _MAX_REPORT_BYTES:
            raise MessageError(f"Agent {sender} announced {length} bytes in {what}.", sender)
        parts = [head[:length]]
        if length > _HEAD:
            parts.append(self.post_receive(length - _HEAD, sender).take(what)[1])
        return b"".join(part.numpy().tobytes() for part in parts)

    def broadcast(self, values: Tensor, root: int, what: str) -> None:
        """Pass a flat tensor from each member to the next, so that no uplink carries it twice."""
        if self.agent != root:
            values.copy_(self.post_receive(values.nbytes, self.at(-1)).take_as(values, what))
        if self.at(1) != root:
            self.wait(self.send_copy(values, [self.at(1)]), what)

    def all_reduce(self, values: Tensor, what: str) -> None:
        """Sum a flat tensor in place, around the ring. It adds in the order of torch's all-reduce
        on the CPU, and so gives the same bits."""
        count = len(self.members)
        segments = max(-(-values.nbytes // (_SEGMENT * count)), 2)
        size = segments * -(-len(values) // (segments * count))

        def block(step: int) -> Tensor:
            start = (self._place + step + 1) % count * size
            return values[start : start + size]

        steps, posted = 2 * (count - 1), deque[PostedReceive]()
        for step in range(-1, steps):  # each receive is posted a step early
            if step + 1 < steps:
                posted.append(self.post_receive(block(step + 2).nbytes, self.at(1)))
            if step >= 0:
                sends = self.send_copy(block(step), [self.at(-1)])
                arrived, own = posted.popleft().take_as(values, what), block(step + 1)
                own.add_(arrived) if step < count - 1 else own.copy_(arrived)
                self.wait(sends, what)


def _packed(texts: list[str]) -> bytes:
    """Agents mostly report the same, and that travels once."""
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    return zlib.compress(json.dumps([list(places), [places[text] for text in texts]]).encode(), 1)


def _unpacked(report: bytes) -> list[str]:
    distinct, places = json.loads(zlib.decompress(report))
    return [distinct[place] for place in places]
