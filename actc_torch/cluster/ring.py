"""Collective operations that take one hop around the ring at a time, so that nobody waits.

A hop is started in one round and finished some rounds later, when its message has long arrived.
"""

from abc import ABC, abstractmethod

from torch import Tensor

from ..transport.base import Transfer
from .process_group import PostedReceive, ProcessGroup


class RingOperation(ABC):
    """All members call `advance` equally often. After `hops` + 1 calls, `result` is complete."""

    hops: int

    def __init__(self, group: ProcessGroup, tag: int, values: Tensor, what: str) -> None:
        self._group, self._tag, self._what = group, tag, what
        self.result = values.clone()
        self._calls = 0
        self._sends: list[Transfer] = []
        self._receive: tuple[PostedReceive, Tensor] | None = None

    @property
    def is_complete(self) -> bool:
        return self._calls > self.hops

    def advance(self) -> None:
        """Finish the hop that is under way, and start the next."""
        self.settle()
        if self._calls < self.hops:
            outgoing, incoming = self._parts(self._calls)
            if incoming is not None:
                posted = PostedReceive(self._group, incoming.nbytes, self._group.at(-1), self._tag)
                self._receive = posted, incoming
            if outgoing is not None:
                self._sends = self._group.send_copy(outgoing, [self._group.at(1)], self._tag)
        self._calls += 1

    def settle(self) -> None:
        """Wait for the hop that is under way. The operation may then be dropped."""
        receive, sends, self._receive, self._sends = self._receive, self._sends, None, []
        if receive:
            posted, target = receive
            self._take(target, posted.take_as(target, self._what))
        self._group.wait(sends, self._what)

    @abstractmethod
    def _parts(self, hop: int) -> tuple[Tensor | None, Tensor | None]:
        """The parts of `result` that this agent sends and receives in a hop."""

    def _take(self, target: Tensor, arrived: Tensor) -> None:
        target.copy_(arrived)


class RingSum(RingOperation):
    """The sum of the members' flat tensors. Each member adds them in another order."""

    def __init__(self, group: ProcessGroup, tag: int, values: Tensor, what: str) -> None:
        super().__init__(group, tag, values, what)
        self._own, self.hops = values, len(group.peers)

    def _parts(self, hop: int) -> tuple[Tensor, Tensor]:
        return self.result, self.result

    def _take(self, target: Tensor, arrived: Tensor) -> None:
        target.copy_(arrived).add_(self._own)


class ChainBroadcast(RingOperation):
    """The first member's flat tensor. It travels in slices, and each uplink carries it once."""

    def __init__(
        self, group: ProcessGroup, tag: int, values: Tensor, what: str, slices: int
    ) -> None:
        super().__init__(group, tag, values, what)
        self._slices = dict(enumerate(self.result.tensor_split(slices)))
        self._place, self.hops = group.members.index(group.agent), slices + len(group.peers) - 1

    def _parts(self, hop: int) -> tuple[Tensor | None, Tensor | None]:
        is_first, is_last = self._place == 0, self._place == len(self._group.peers)
        outgoing = None if is_last else self._slices.get(hop - self._place)
        return outgoing, None if is_first else self._slices.get(hop - self._place + 1)
