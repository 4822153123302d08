"""The channel that carries a turn's messages: from all agents to each owner, and back to all."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from ..errors import MessageError
from ..transport.base import Transfer
from ..transport.frames import Frame, Header, Kind
from .process_group import ProcessGroup

INBOUND, OUTBOUND = 0, 1  # to an owner, and from one


class Exchange:
    """The messages of one turn in one direction, with a receive posted for each that will come.

    One thread may `poll` and `send` while another waits. Only the second can tell a message that
    is late from one that is damaged, or notice a lost peer.
    """

    def __init__(
        self, group: ProcessGroup, tag: int, direction: int, sizes: Mapping[int, int]
    ) -> None:
        self._group, self._tag, self._direction = group, tag, direction
        self._frames = {sender: Frame(size, is_temporary=True) for sender, size in sizes.items()}
        self._receives: list[Transfer] = []
        self._sends: list[Transfer] = []
        self._is_complete = False
        #: The headers of the messages that `poll` has returned.
        self.headers: list[Header] = []
        for sender, frame in self._frames.items():
            frame.clear()
            self._receives.append(group.irecv(frame.tensor, sender, tag))

    def send(
        self,
        parts: Sequence[Tensor],
        receivers: Iterable[int],
        round_: int,
        announcements: tuple[int, int],
    ) -> None:
        frame = Frame(sum(map(len, parts)), is_temporary=True)
        torch.cat(list(parts), out=frame.payload)
        frame.seal(Header(Kind.DATA, self._direction, self._group.agent, round_, *announcements))
        self._sends += [self._group.isend(frame.tensor, peer, self._tag) for peer in receivers]

    def poll(self, sender: int, round_: int) -> Tensor | None:
        """The sender's checked payload, or None if it is still on its way."""
        frame, is_complete = self._frames[sender], self._is_complete
        if not (is_complete or frame.has_arrived):
            return None
        try:
            self.headers.append(frame.open(sender, round_, self._direction))
        except MessageError:
            if is_complete:
                raise
            return None  # it may still be being written
        return frame.payload

    def wait_for_receives(self, what: str) -> None:
        receives, self._receives = self._receives, []
        self._group.wait(receives, what)
        self._is_complete = True

    def wait_for_sends(self, what: str) -> None:
        sends, self._sends = self._sends, []
        self._group.wait(sends, what)

    def cancel(self) -> None:
        for transfer in self._receives:
            transfer.cancel()


class OwnerChannel:
    """Connections to all other agents, with the receives of the next turns posted.

    A transport may send only once the receiver has posted, so posting early saves a trip across
    the link. At most `depth` turns may be posted or in flight at once.
    """

    def __init__(self, group: ProcessGroup, depth: int) -> None:
        group.connect_to(group.peers, "connecting")
        self._group, self._depth, self._tag = group, depth, group.reserve_tags(2 * depth)
        self._posted: dict[int, tuple[Exchange, Exchange]] = {}

    def post(self, turn: int, inbound_bytes: int | None, outbound: Mapping[int, int]) -> None:
        """Expect `inbound_bytes` from each agent, if this one is an owner in the turn with this
        number, and so many `outbound` bytes from each other owner."""
        group, tag = self._group, self._tag + 2 * (turn % self._depth)
        inbound = {} if inbound_bytes is None else dict.fromkeys(group.peers, inbound_bytes)
        self._posted[turn] = (
            Exchange(group, tag, INBOUND, inbound),
            Exchange(group, tag + 1, OUTBOUND, outbound),
        )

    def take(self, turn: int) -> tuple[Exchange, Exchange]:
        """The inbound and the outbound messages of a turn that was posted."""
        return self._posted.pop(turn)

    def retire(self) -> None:
        """Cancel the posted receives, which nothing will answer once all agents have drained."""
        for exchanges in self._posted.values():
            for exchange in exchanges:
                exchange.cancel()
