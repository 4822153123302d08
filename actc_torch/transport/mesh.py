"""A gloo group of our own among the agents that are present."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple, Protocol

import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import MessageError, PeerError
from .waiter import Waiter

# Patience decides when to give up, so gloo's own limit must never fire first.
_FOREVER = timedelta(days=20)
_LENGTH_TAG, _GATHER_TAG, _UNUSED_TAG, BULK_TAG, _FIRST_FREE_TAG = range(5)
_PROBE_SECONDS = 0.5
_MAX_REPORT_BYTES = 2**28

CONNECT_HINT = (
    "On several hosts, a hostname that resolves to loopback is the usual cause: set "
    "GLOO_SOCKET_IFNAME to the interface that reaches the other hosts, and check the firewall."
)


class Patience(Protocol):
    def watch(self, peer: int | None, what: str, waited: float) -> None:
        """Called while waiting, and with 0 at the end. Raises PeerError to give up."""


class Transfer(NamedTuple):
    peer: int | None  # None for a collective
    work: Any  # or the exception that posting it raised
    tensor: Tensor  # gloo holds only a weak reference to it


def connect(store: dist.Store, rank: int, size: int, seconds: float) -> Any:
    """A gloo group that torch's registry does not know, so that it can be dropped at any time.

    Call it in a thread of its own, whose scheduling it changes for gloo's threads to inherit.
    """
    # gloo's network thread spins while another thread holds a connection's lock. With no core to
    # spare it would preempt that very thread, and a batch thread does not preempt on waking.
    with contextlib.suppress(AttributeError, OSError):  # Linux only, and a sandbox may refuse
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    return dist.ProcessGroupGloo(store, rank, size, timedelta(seconds=seconds))


class Mesh:
    """Sends, receives and a few collectives, addressed by agent. All tensors are on the CPU."""

    def __init__(
        self,
        agent: int,
        members: Sequence[int],
        group: Any = None,
        patience: Patience | None = None,
    ) -> None:
        self.agent, self.members = agent, list(members)
        self.peers = [member for member in members if member != agent]
        #: Says goodbye to the neighbours, within the given seconds.
        self.farewell: Callable[[float], None] | None = None
        self._group = group
        self._patience = patience
        self._rank = {member: rank for rank, member in enumerate(members)}
        self._waiter = Waiter() if self.peers else None
        self._next_tag = _FIRST_FREE_TAG

    def reserve_tags(self, count: int) -> int:
        """The first of `count` tags that no earlier receive is posted on."""
        self._next_tag += count
        return self._next_tag - count

    def isend(self, tensor: Tensor, peer: int, tag: int) -> Transfer:
        return self._post(peer, tensor, lambda: self._group.send([tensor], self._rank[peer], tag))

    def irecv(self, tensor: Tensor, peer: int, tag: int) -> Transfer:
        return self._post(peer, tensor, lambda: self._group.recv([tensor], self._rank[peer], tag))

    def _post(self, peer: int | None, tensor: Tensor, start: Callable[[], Any]) -> Transfer:
        if self._group is None:
            return Transfer(peer, RuntimeError("this agent has closed its connections"), tensor)
        try:
            return Transfer(peer, start(), tensor)
        except RuntimeError as error:  # a peer may well have left if we never wait for it
            return Transfer(peer, RuntimeError(str(error)), tensor)

    def wait(self, transfers: Sequence[Transfer], what: str) -> None:
        """Wait for each transfer, once. `what` says where we are, such as "round 7"."""
        if (patience := self._patience) is None:  # alone
            return
        current: list[int | None] = [None]
        try:
            self._wait(transfers, current, lambda s: patience.watch(current[0], what, s))
        except PeerError:
            raise
        except RuntimeError as error:
            raise PeerError(
                f"Agent {self.agent} lost its connection to {name_of(current[0])} in {what}. That "
                "agent crashed, was killed or stopped early; its log says which. If agents have "
                "different amounts of data, call optimizer.join() after the loop. To outlive "
                'a failure, use on_failure="continue".',
                current[0],
            ) from error
        finally:
            if self.peers:
                patience.watch(None, what, 0.0)

    def _wait(
        self,
        transfers: Sequence[Transfer],
        current: list[int | None],
        watch: Callable[[float], None],
    ) -> None:
        """`current` always holds the peer that is being waited for."""
        if not transfers or self._waiter is None:
            return
        next_probe, closed = _PROBE_SECONDS, None

        # Holding the group here keeps its destructor, which blocks, away from a stuck call.
        def wait_all(_group: Any = self._group) -> None:
            for transfer in transfers:
                current[0] = transfer.peer
                if isinstance(transfer.work, Exception):
                    raise RuntimeError(str(transfer.work))
                transfer.work.wait(_FOREVER)

        # When a connection closes in mid-message, gloo never wakes that message's wait. But it
        # refuses new work on the connection, and so we can ask.
        def watch_and_probe(waited: float) -> None:
            nonlocal next_probe, closed
            watch(waited)
            if waited >= next_probe and (peer := current[0]) is not None:
                if peer == closed:  # a second look, in case the message was complete after all
                    raise RuntimeError("the connection closed in the middle of a message")
                if isinstance(self._unanswered_receive(peer).work, Exception):
                    closed = peer
                next_probe = waited + _PROBE_SECONDS

        current[0] = transfers[0].peer
        self._waiter.run(wait_all, watch_and_probe)

    def _unanswered_receive(self, peer: int) -> Transfer:
        return self.irecv(torch.zeros(1, device="cpu"), peer, _UNUSED_TAG)

    def gather(self, value: Any, what: str) -> dict[int, Any]:
        """Every member's JSON value. It goes pair by pair, so an absentee can be named."""
        text = json.dumps(value)
        data = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
        length = torch.tensor([len(data)], device="cpu")
        lengths = [self.irecv(torch.zeros_like(length), peer, _LENGTH_TAG) for peer in self.peers]
        sends = [self.isend(length, peer, _LENGTH_TAG) for peer in self.peers]
        sends += [self.isend(data, peer, _GATHER_TAG) for peer in self.peers]
        self.wait(lengths, what)
        bodies = {}
        for peer, transfer in zip(self.peers, lengths, strict=True):
            if not 0 < (size := int(transfer.tensor)) <= _MAX_REPORT_BYTES:
                raise MessageError(f"Agent {peer} announced {size} bytes in {what}.", peer)
            bodies[peer] = self.irecv(data.new_zeros(size), peer, _GATHER_TAG)
        self.wait([*bodies.values(), *sends], what)
        values = {self.agent: json.loads(text)}
        for peer, transfer in bodies.items():
            try:
                values[peer] = json.loads(transfer.tensor.numpy().tobytes())
            except ValueError:
                raise MessageError(f"Agent {peer} sent damaged data in {what}.", peer) from None
        return dict(sorted(values.items()))

    def broadcast(self, tensor: Tensor, root: int, what: str) -> None:
        options = dist.BroadcastOptions()
        options.rootRank, options.timeout = self._rank[root], _FOREVER
        self._collective(tensor, lambda: self._group.broadcast([tensor], options), what)

    def sum(self, tensor: Tensor, what: str) -> None:
        options = dist.AllreduceOptions()
        options.timeout = _FOREVER
        self._collective(tensor, lambda: self._group.allreduce([tensor], options), what)

    def _collective(self, tensor: Tensor, start: Callable[[], Any], what: str) -> None:
        if self.peers:
            self.wait([self._post(None, tensor, start)], what)

    def flush(self, transfers: Sequence[Transfer], seconds: float) -> None:
        """Give the last messages some time to leave, whatever has become of their receivers."""
        deadline = time.monotonic() + seconds

        def watch(waited: float) -> None:
            if time.monotonic() > deadline:
                raise RuntimeError("out of time")

        for transfer in transfers:
            with contextlib.suppress(RuntimeError):
                if self._waiter is not None and self._waiter.idle and seconds:
                    self._wait([transfer], [None], watch)
                elif not isinstance(transfer.work, Exception):
                    left = min(max(deadline - time.monotonic(), 0.002), 1.0)
                    transfer.work.wait(timedelta(seconds=left))

    def close(self, seconds: float = 0.0) -> None:
        """Say goodbye if there is time, then cut every connection so that peers notice at once."""
        farewell, self.farewell = self.farewell, None
        if self._group is None or self._waiter is None:
            return
        if farewell and seconds:
            farewell(seconds)
        # gloo has no abort, but a wait that times out closes all of this rank's connections.
        self.flush([self._unanswered_receive(peer) for peer in self.peers], 0)
        self._waiter.close()
        self._group = None


def name_of(peer: int | None) -> str:
    return "another agent" if peer is None else f"agent {peer}"
