"""Point-to-point messages among the members of one epoch, with errors that explain a failure."""

import contextlib
import time
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..errors import ACTCError, PeerError, advice_on_calls
from ..transport import farewells
from ..transport.base import Transfer, Transport, TransportError, Waiting
from .watchdog import Watchdog


class Network(NamedTuple):
    """The connections of one epoch, and what to do when they are slow or cannot be opened."""

    transport: Transport
    watchdog: Watchdog
    advice: str  # for a user whose agents cannot connect


class Peers:
    """One agent's sends, receives and waits. An agent that is alone needs no `network`."""

    def __init__(self, agent: int, members: Sequence[int], network: Network | None = None) -> None:
        self.agent, self.members = agent, list(members)
        self.peers = [member for member in members if member != agent]
        self._network_if_any = network
        self._next_tag = 0

    @property
    def _network(self) -> Network:
        assert self._network_if_any is not None
        return self._network_if_any

    def reserve_tags(self, count: int) -> int:
        """The first of `count` tags that no earlier receive is posted on."""
        self._next_tag += count
        return self._next_tag - count

    def connect_to(self, peers: Iterable[int], what: str) -> None:
        """Open the connections that are missing. Those peers must ask for this agent likewise."""
        if not (wanted := set(peers)):
            return
        try:
            self._watch(self._network.transport.connect(wanted), what)
        except TransportError as error:
            problem = f"Agent {self.agent} could not connect to agent {error.peer} {error.cause}."
            raise self._blame(PeerError(f"{problem} {self._network.advice}", error.peer)) from None
        except PeerError as error:
            raise self._blame(error) from None

    def isend(self, tensor: Tensor, peer: int, tag: int) -> Transfer:
        return self._network.transport.send(tensor, peer, tag)

    def irecv(self, tensor: Tensor, peer: int, tag: int) -> Transfer:
        return self._network.transport.receive(tensor, peer, tag)

    def wait(self, transfers: Sequence[Transfer], what: str) -> None:
        """Wait for each transfer, once. `what` says where the agent is, such as "round 7"."""
        if transfers:
            self._wait(self._network.transport.wait(transfers), what)

    def wait_for(self, waiting: Waiting, what: str) -> None:
        """Likewise for a wait outside this epoch's connections, as for the mailbox."""
        if self._network_if_any is None:
            deque(waiting, 0)
        else:
            self._wait(self._noting_farewells(waiting), what)

    def _noting_farewells(self, waiting: Waiting) -> Waiting:
        transport = self._network.transport
        for peer in waiting:
            transport.awaited = peer
            # One that names a round leaves for good, and its last letters may be on their way.
            if (said := transport.status().farewells.get(peer)) and not said.round:
                raise TransportError(peer)
            yield peer

    def _wait(self, waiting: Waiting, what: str) -> None:
        try:
            self._watch(waiting, what)
        except TransportError as error:
            raise self._blame(self._explanation(what) or self._lost(error.peer, what)) from error
        except PeerError as error:
            raise self._blame(self._explanation(what) or error) from None

    def _watch(self, waiting: Waiting, what: str) -> None:
        """Let the transport wait, until it is done or the watchdog gives up."""
        (transport, watchdog, _), start = self._network, time.monotonic()
        has_failed = True
        try:
            with contextlib.closing(waiting):
                for peer in waiting:
                    watchdog.check(transport, peer, what, time.monotonic() - start)
            transport.awaited, has_failed = None, False
        finally:
            watchdog.reset(has_failed)

    def _blame(self, error: ACTCError) -> ACTCError:
        """Those that wait for this agent time out at about the same moment, and will ask why."""
        self._network.transport.awaited = error.agent if isinstance(error, PeerError) else None
        return error

    def _explanation(self, what: str) -> ACTCError | None:
        """The error that follows from what the peers said when they left, if they did."""
        transport = self._network.transport
        said = transport.status().farewells
        of_awaited = None if transport.awaited is None else said.get(transport.awaited)
        farewell = next(filter(farewells.is_certain, said.values()), of_awaited)
        return farewells.as_error(farewell, what) if farewell else None

    def _lost(self, peer: int, what: str) -> PeerError:
        return PeerError(
            f"Agent {self.agent} lost its connection to agent {peer} in {what}. That "
            "agent crashed, was killed or stopped early; its log says which. "
            f'{advice_on_calls(what)} To outlive a failure, use on_failure="continue".',
            peer,
        )
