"""Sending to and receiving from the agents of one epoch. All tensors are on the CPU."""

import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Protocol

from torch import Tensor

from ..errors import ACTCError, PeerError
from ..transport import farewells
from ..transport.frames import Header, Kind
from ..transport.gloo.connection import FIRST_FREE_TAG, Transfer
from ..transport.gloo.pool import CONNECT_HINT, ConnectionPool
from ..transport.gloo.waiter import POLL_SECONDS, Waiter
from ..transport.listener import Lookout

_FIRST_KNOCK = 1.0  # seconds into a wait
_LAST_LOOKS = 20  # at a transfer whose peer has gone, in case it is complete after all


class Patience(Protocol):
    #: When gloo itself gives up on a transfer. Only this frees a thread whose peer was lost in
    #: mid-message, so it cannot be endless.
    limit: timedelta
    #: Whether heartbeats will say why a peer has stopped answering.
    has_heartbeats: bool

    def watch(self, peer: int | None, what: str, waited: float) -> None:
        """Called while waiting, and with 0 at the end. Raises PeerError to give up."""


class Links:
    def __init__(
        self,
        agent: int,
        members: Sequence[int],
        switchboard: ConnectionPool | None = None,
        patience: Patience | None = None,
    ) -> None:
        self.agent, self.members = agent, list(members)
        self.peers = [member for member in members if member != agent]
        self.switchboard, self._patience = switchboard, patience
        #: The peer that is being waited for, or the one that was blamed for the last wait.
        self.awaited: int | None = None
        self._waiter = Waiter() if self.peers else None
        self._next_tag = FIRST_FREE_TAG

    @property
    def _board(self) -> ConnectionPool:
        assert self.switchboard is not None
        return self.switchboard

    def reserve_tags(self, count: int) -> int:
        """The first of `count` tags that no earlier receive is posted on."""
        self._next_tag += count
        return self._next_tag - count

    def reach(self, peers: Iterable[int], what: str) -> None:
        """Open the links that are missing. Those peers must ask for this agent likewise."""
        if not (missing := sorted(set(peers))):
            return
        board, start = self._board, time.monotonic()
        assert self._patience is not None
        board.call(missing)
        with _Vigil(self, board, self._patience, what) as vigil:
            while missing := [peer for peer in missing if peer not in board.links]:
                for peer in missing:
                    if cause := board.failure(peer, not self._patience.has_heartbeats):
                        raise self._not_connected(peer, cause)
                self.awaited = missing[0]
                try:
                    vigil.watch(time.monotonic() - start)
                except _Gone:
                    raise self._not_connected(missing[0], "(it has ended; see its log)") from None
                board.changed.wait(POLL_SECONDS)
                board.changed.clear()

    def _not_connected(self, peer: int, cause: str) -> PeerError:
        return PeerError(
            f"Agent {self.agent} could not connect to agent {peer} {cause}. {CONNECT_HINT}", peer
        )

    def isend(self, tensor: Tensor, peer: int, tag: int) -> Transfer:
        return self._board.links[peer].send(tensor, tag)

    def irecv(self, tensor: Tensor, peer: int, tag: int) -> Transfer:
        return self._board.links[peer].receive(tensor, tag)

    def wait(self, transfers: Sequence[Transfer], what: str) -> None:
        """Wait for each transfer, once. `what` says where we are, such as "round 7"."""
        if not transfers:
            return
        assert self._waiter is not None and self._patience is not None
        limit = self._patience.limit

        def wait_all() -> None:
            for transfer in transfers:
                self.awaited = transfer.link.peer
                transfer.wait(limit)

        self.awaited = transfers[0].link.peer
        with _Vigil(self, self._board, self._patience, what) as vigil:
            try:
                self._waiter.run(wait_all, vigil.watch)
            except PeerError as error:
                raise self._explanation() or error from None
            except ACTCError:
                raise
            except RuntimeError as error:
                raise self._explanation() or self._lost(what) from error

    def _explanation(self) -> ACTCError | None:
        """Peers that have left said why."""
        self.tend()
        left = {peer: link.note for peer, link in self._board.links.items() if link.note}
        of_awaited = None if self.awaited is None else left.get(self.awaited)
        note = next(filter(farewells.is_certain, left.values()), of_awaited)
        return farewells.as_error(note) if note else None

    def _lost(self, what: str) -> PeerError:
        return PeerError(
            f"Agent {self.agent} lost its connection to agent {self.awaited} in {what}. That "
            "agent crashed, was killed or stopped early; its log says which. If agents have "
            "different amounts of data, call optimizer.join() after the loop. To outlive "
            'a failure, use on_failure="continue".',
            self.awaited,
        )

    def last_in_line(self, peer: int) -> int:
        """From a peer that keeps us waiting, follow who waits for whom."""
        seen, ask = [self.agent, peer], self._board.awaited_by
        while True:
            further = ask(seen[-1])
            if further is None and len(seen) > 2:
                further = ask(seen[-2])  # the last may have just given up, and told this one why
            if further is None or further == seen[-1]:
                return seen[-1]
            if further in seen:
                return peer
            seen.append(further)

    def held_up_by(self) -> int | None:
        """The peer that is being waited for, or whom that peer blamed when it gave up."""
        if (peer := self.awaited) is not None and (link := self._board.links.get(peer)):
            link.tend()
            if link.note and link.note.kind == Kind.LOST:
                return link.note.first
        return peer

    def tend(self) -> None:
        for link in self.switchboard.links.values() if self.switchboard else ():
            link.tend()

    def close(self, note: Header, seconds: float) -> None:
        """Say why, and wait that long for peers to confirm: closing sooner would reset connections
        that still hold their last message."""
        board = self.switchboard
        if board is None or not board.is_open:
            return
        board.close()
        for link in board.links.values():
            link.end(note)
        deadline = time.monotonic() + seconds
        lookouts = {link: board.lookout(peer, 0.2) for peer, link in board.links.items()}
        try:
            while time.monotonic() < deadline and not all(
                link.is_settled or lookout.finds_it_gone() for link, lookout in lookouts.items()
            ):
                time.sleep(0.002)
                self.tend()
        finally:
            for link, lookout in lookouts.items():
                lookout.close()
                link.drop()
            if self._waiter is not None:
                self._waiter.close()
            board.await_calls(0.5)


class _Gone(RuntimeError):
    pass


class _Vigil:
    """Looks, during one wait, for a reason to give up."""

    def __init__(self, links: Links, board: ConnectionPool, patience: Patience, what: str) -> None:
        self._links, self._board, self._patience, self._what = links, board, patience, what
        self._peer: int | None = None
        self._lookout: Lookout | None = None
        self._looks = 0

    def watch(self, waited: float) -> None:
        peer = self._links.awaited
        assert peer is not None
        self._patience.watch(peer, self._what, waited)
        if self._lookout is None or peer != self._peer:
            self._close()
            self._peer, self._lookout, self._looks = (
                peer,
                self._board.lookout(peer, _FIRST_KNOCK),
                0,
            )
        if (link := self._board.links.get(peer)) is not None:
            link.tend()
        self._looks += (link is not None and link.has_ended) or self._lookout.finds_it_gone()
        if self._looks > _LAST_LOOKS:
            raise _Gone("the peer has gone")

    def _close(self) -> None:
        if self._lookout is not None:
            self._lookout.close()

    def __enter__(self) -> "_Vigil":
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._close()
        # Those that wait for this agent time out at about the same moment, and will ask.
        self._links.awaited = error.agent if isinstance(error, PeerError) else None
        self._patience.watch(None, self._what, 0.0)
