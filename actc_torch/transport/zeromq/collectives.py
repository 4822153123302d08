"""Collective operations on flat CPU tensors, for the groups that torch.distributed makes."""

import functools
import json
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from .connection import Connection, Message, await_delivery
from .port import LAUNCHER_HAS_ENDED, own_port

#: Combines the ranks' tensors, in the order of their ranks.
Reduction = Callable[[Sequence[Tensor]], Tensor]

_COLLECTIVE_TAG = 0
_SMALL = 2**16  # bytes, up to which a round trip costs more than sending to everyone


def reduction(op: dist.ReduceOp) -> Reduction:
    kinds = dist.ReduceOp
    if op == kinds.AVG:
        return lambda parts: (functools.reduce(torch.add, parts) / len(parts)).to(parts[0].dtype)
    pairs: list[tuple[object, Callable[[Tensor, Tensor], Tensor]]] = [
        (kinds.SUM, torch.add), (kinds.PRODUCT, torch.mul),
        (kinds.MIN, torch.minimum), (kinds.MAX, torch.maximum),
        (kinds.BAND, torch.bitwise_and), (kinds.BOR, torch.bitwise_or),
        (kinds.BXOR, torch.bitwise_xor),
    ]  # fmt: skip
    for kind, combine in pairs:
        if op == kind:
            return functools.partial(functools.reduce, combine)
    raise ValueError(
        "Between hosts, use the reduction SUM, AVG, PRODUCT, MIN, MAX or a bitwise one."
    )


class Collectives:
    """One rank's connections to the others in a group. Each opens when it is first needed."""

    def __init__(self, store: dist.Store, rank: int, size: int, seconds: float) -> None:
        self.rank, self.size, self.seconds = rank, size, seconds
        self._store, self._port, self._token = store, own_port(), secrets.token_hex(8)
        self._peers = [peer for peer in range(size) if peer != rank]
        self._connections: dict[int, Connection] = {}
        self._lock, self._is_open = threading.Lock(), True
        store.set(f"address/{rank}", json.dumps([*self._port.address, self._token]))

    def connection(self, peer: int) -> Connection:
        if peer not in self._peers:
            raise ValueError(f"Rank {self.rank} cannot exchange a message with rank {peer}.")
        if peer not in self._connections:
            host, number, token = json.loads(self._store.get(f"address/{peer}"))
            with self._lock:
                if peer not in self._connections:
                    name = " ".join(sorted([token, self._token]))
                    self._connections[peer] = Connection(self._port, (host, number), name)
        return self._connections[peer]

    def wait(self, messages: Sequence[tuple[int, Message]], seconds: float | None = None) -> None:
        """Each message comes with its peer's rank. Raises RuntimeError if one fails."""
        start, port, seconds = time.monotonic(), self._port, seconds or self.seconds
        for peer, message in messages:
            with port.changed:
                while not message.is_complete:
                    if not port.has_router:
                        raise dist.DistNetworkError(LAUNCHER_HAS_ENDED)
                    if message.connection.has_ended or not self._is_open:
                        raise dist.DistNetworkError(f"Rank {peer} has ended, or left the group.")
                    if (waited := time.monotonic() - start) > seconds:
                        raise dist.DistNetworkError(
                            f"Rank {self.rank} waited {seconds:g} s for rank {peer}, which is cut "
                            "off or has not made the same call."
                        )
                    if waited > 0.5:
                        port.check(message.connection.peer)
                    port.changed.wait(0.1)
            if message.wrong_size is not None:
                raise dist.DistBackendError(
                    f"Rank {peer} sent {message.wrong_size} bytes where rank {self.rank} expected "
                    f"{len(message.data)}. Make the same call on each rank, with the same shapes."
                )

    def exchange(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor]) -> None:
        """Send and receive by rank. What this rank sends to itself is copied."""
        if self.rank in outgoing and self.rank in incoming:
            incoming[self.rank].copy_(outgoing[self.rank])
        messages = [
            (peer, start(self.connection(peer), tensors[peer], _COLLECTIVE_TAG))
            for start, tensors in ((Connection.receive, incoming), (Connection.send, outgoing))
            for peer in self._peers
            if peer in tensors
        ]
        self.wait(messages)

    def _to_all(self, values: Tensor) -> dict[int, Tensor]:
        return dict.fromkeys(range(self.size), values)

    def all_gather(self, values: Tensor, results: Sequence[Tensor]) -> None:
        self.exchange(self._to_all(values), dict(enumerate(results)))

    def reduce_scatter(self, parts: Sequence[Tensor], reduce: Reduction) -> Tensor:
        heard = [torch.empty_like(parts[self.rank]) for _ in parts]
        self.exchange(dict(enumerate(parts)), dict(enumerate(heard)))
        return reduce(heard)

    def all_reduce(self, values: Tensor, reduce: Reduction) -> None:
        """In place. Every rank ends with the same bits."""
        if values.nbytes <= _SMALL:
            values.copy_(self.reduce_scatter([values] * self.size, reduce))
        else:
            parts = values.tensor_split(self.size)
            self.all_gather(self.reduce_scatter(parts, reduce), parts)

    def broadcast(self, values: Tensor, root: int) -> None:
        """In place. Of a large tensor, each rank passes on a part, to spare the root's uplink."""
        is_root, is_small = self.rank == root, values.nbytes <= _SMALL
        parts = (
            self._to_all(values) if is_small else dict(enumerate(values.tensor_split(self.size)))
        )
        self.exchange(parts if is_root else {}, {} if is_root else {root: parts[self.rank]})
        if not is_small:
            outgoing = {peer: parts[self.rank] for peer in self._peers if peer != root}
            self.exchange(outgoing, {} if is_root else {peer: parts[peer] for peer in self._peers})

    def close(self) -> None:
        """A send is complete before it has arrived, so this waits for the peers' receipts."""
        self._is_open, connections = False, list(self._connections.values())
        await_delivery(self._port, connections, min(self.seconds, 60.0))
        for connection in connections:
            connection.close()
