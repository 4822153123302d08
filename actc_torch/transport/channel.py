"""The messages of successive rounds, along the graph's edges."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor

from ..errors import ACTCError, MessageError, NonFiniteError, PeerError
from .frames import OVERHEAD, Frame, Header, Kind
from .mesh import Mesh, Transfer


class Channel:
    """Keeps a receive posted for every message to come.

    gloo sends only once the receiver has posted, so posting early saves a trip across the link
    and lets data arrive while the receiver computes. `depth` rounds may be in flight.
    """

    def __init__(
        self,
        mesh: Mesh,
        own_sizes: Sequence[int],
        incoming_sizes: Mapping[int, Sequence[int]],
        receivers: Sequence[int],
        first_round: int,
        depth: int,
    ) -> None:
        self._mesh, self._receivers, self._depth = mesh, receivers, depth
        self._chunks = len(own_sizes)
        self._tag = mesh.reserve_tags(depth * self._chunks)
        self._outboxes = [Frame(size) for _ in range(depth) for size in own_sizes]
        self._inboxes = [
            {sender: Frame(sizes[chunk], True) for sender, sizes in incoming_sizes.items()}
            for _ in range(depth)
            for chunk in range(self._chunks)
        ]
        self._sends: list[list[Transfer]] = [[] for _ in self._outboxes]
        self._receives: list[list[Transfer]] = [[] for _ in self._outboxes]
        self._unsent = (first_round, 0)
        #: The rounds that this agent has sent and not yet received.
        self.in_flight: list[int] = []
        self.waited = 0.0  # seconds
        self.bytes_per_round = (sum(own_sizes) + OVERHEAD * self._chunks) * len(receivers)
        for slot in range(len(self._outboxes)):
            self._listen(slot)
        # A receiver may send no messages back, so it needs a slot of its own to say why it stops.
        self._reply_tag = mesh.reserve_tags(1)
        self._replies = {peer: Frame(0, True) for peer in receivers}
        self._posted_replies = [  # never waited for, but gloo forgets a receive that is dropped
            mesh.irecv(frame.tensor, peer, self._reply_tag) for peer, frame in self._replies.items()
        ]
        mesh.farewell = self.say_goodbye

    def _slot(self, round_: int, chunk: int) -> int:
        return round_ % self._depth * self._chunks + chunk

    def _listen(self, slot: int) -> None:
        self._receives[slot] = []
        for sender, frame in self._inboxes[slot].items():
            frame.clear()
            self._receives[slot].append(self._mesh.irecv(frame.tensor, sender, self._tag + slot))

    def outbox(self, round_: int, chunk: int) -> Tensor:
        """Where this agent's payload is written, and stays for `depth` rounds."""
        return self._outboxes[self._slot(round_, chunk)].payload

    def send(self, round_: int, chunk: int, news: tuple[int, int]) -> None:
        slot = self._slot(round_, chunk)
        frame = self._outboxes[slot]
        frame.seal(Header(Kind.DATA, chunk, self._mesh.agent, round_, *news))
        self._sends[slot] = self._post(frame, slot)
        self._unsent = (round_, chunk + 1)
        if chunk == self._chunks - 1:
            self._unsent = (round_ + 1, 0)
            self.in_flight.append(round_)

    def _post(self, frame: Frame, slot: int) -> list[Transfer]:
        return [self._mesh.isend(frame.tensor, peer, self._tag + slot) for peer in self._receivers]

    def receive(self, round_: int, chunk: int) -> dict[int, tuple[Header, Tensor]]:
        """Each in-neighbour's checked header and payload, valid until `release`."""
        slot = self._slot(round_, chunk)
        what = f"round {round_}"
        receives, self._receives[slot] = self._receives[slot], []
        sends, self._sends[slot] = self._sends[slot], []
        with self.waiting(round_):
            self._mesh.wait([*receives, *sends], what)
        messages = {}
        for sender, frame in self._inboxes[slot].items():
            header = frame.open(sender, round_, chunk)
            if header.kind != Kind.DATA:
                raise _fault(header)
            messages[sender] = header, frame.payload
        return messages

    @contextlib.contextmanager
    def waiting(self, round_: int) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        except PeerError as error:
            raise self._better_explanation(round_) or error from error.__cause__
        self.waited += time.perf_counter() - start

    def _better_explanation(self, round_: int) -> ACTCError | None:
        """A neighbour that closed its connection may have said why, in any slot."""
        slots = [(slot % self._chunks, frames) for slot, frames in enumerate(self._inboxes)]
        for chunk, frames in [*slots, (0, self._replies)]:
            for sender, frame in frames.items():
                try:
                    header = frame.open(sender, round_, chunk)
                except MessageError:
                    continue
                if header.kind != Kind.DATA:
                    return _fault(header)
        return None

    def release(self, round_: int, chunk: int) -> None:
        self._listen(self._slot(round_, chunk))
        if chunk == self._chunks - 1:
            self.in_flight.remove(round_)

    def drain(self) -> None:
        """Receive and discard what is in flight, so that the buffers can be dropped."""
        for round_ in list(self.in_flight):
            for chunk in range(self._chunks):
                self.receive(round_, chunk)
                self.release(round_, chunk)

    def say_goodbye(self, seconds: float, error: BaseException | None = None) -> None:
        """Tell the out-neighbours why this agent stops, and of bad data the in-neighbours too.

        The note leaves only once they have posted for it, and so have everything sent before it.
        Closing sooner would reset connections that still hold their last message.
        """
        round_, chunk = self._unsent
        kind = _FAULT_KINDS.get(type(error), Kind.LEFT)
        culprit = getattr(error, "agent", None)
        if culprit is None:
            kind, culprit = Kind.LEFT, self._mesh.agent
        since = getattr(error, "round", None) or round_
        header = Header(kind, chunk, self._mesh.agent, round_, culprit, since)
        note, reply = Frame(0), Frame(0)
        note.seal(header)
        reply.seal(header._replace(chunk=0))
        # Not LOST: an agent that times out may blame a sender that only waits for another.
        senders = list(self._inboxes[0]) if kind in (Kind.NON_FINITE, Kind.DAMAGED) else []
        replies = [self._mesh.isend(reply.tensor, peer, self._reply_tag) for peer in senders]
        self._mesh.flush([*replies, *self._post(note, self._slot(round_, chunk))], seconds)


_FAULT_KINDS: dict[type, Kind] = {
    NonFiniteError: Kind.NON_FINITE,
    PeerError: Kind.LOST,
    MessageError: Kind.DAMAGED,
}


def _fault(header: Header) -> ACTCError:
    culprit, round_ = header.first, header.second
    error: ACTCError
    if header.kind == Kind.NON_FINITE:
        error = non_finite(culprit, round_)
    elif header.kind == Kind.DAMAGED:
        error = MessageError(f"The run stopped at a bad message from agent {culprit}.", culprit)
    elif header.kind == Kind.LOST:
        error = PeerError(
            f"Agent {header.sender} stopped because agent {culprit} died, fell silent or left "
            "early. If agents have different amounts of data, call optimizer.join() after the "
            'loop. To outlive a failure, use on_failure="continue".',
            culprit,
        )
    else:
        error = PeerError(
            f"Agent {culprit} left before round {round_}. If it ran out of data first, call "
            "optimizer.join() on every agent after the loop; otherwise see its log.",
            culprit,
        )
    error.round = round_
    return error


def non_finite(agent: int, round_: int) -> NonFiniteError:
    error = NonFiniteError(
        f"The update of agent {agent} in round {round_} holds NaN or infinity, and was not sent. "
        "Check that agent's data and loss, or lower the learning rate or zeta.",
        agent,
    )
    error.round = round_
    return error
