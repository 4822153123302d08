"""The interface of a network engine: an `Endpoint` for a process, a `Transport` for each epoch.

An epoch is a time in which the members of the job stay the same. Each has connections of its own,
so a message can never cross from one epoch to the next.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor

from .addresses import Address
from .frames import Header

#: A wait that is under way. About every 50 ms it yields the peer that it still waits for, so that
#: the caller can decide to give up. It raises `TransportError` if a connection fails.
Waiting = Generator[int, None, None]


#: The answer to a request from outside the epoch. Each item is `bytes` or a JSON value.
Reply = Generator[Any, None, None]
#: The most bytes in one item of a reply.
LONGEST_ITEM = 2**17
#: The bytes that a mailbox's letter costs beside its content: on any engine, and on gloo.
ENVELOPE, GLOO_ENVELOPE = 140, 24


class TransportError(Exception):
    """The connection to `peer` could not be opened, or has been lost."""

    def __init__(self, peer: int, cause: str = "") -> None:
        super().__init__(cause)
        self.peer, self.cause = peer, cause


class Transfer(ABC):
    """A send or a receive that has been started."""

    @abstractmethod
    def cancel(self) -> None:
        """Give up a receive that no send will ever answer."""


@dataclass(frozen=True)
class Contacts:
    """What an agent needs to connect to the other members of one epoch."""

    epoch: str
    addresses: Mapping[int, Address]
    #: For each member, the seconds that connecting to it may take.
    patience: Mapping[int, float]
    #: Whether to report a doubtful failure at once. If not, heartbeats may explain it in time.
    fails_fast: bool


class Status(NamedTuple):
    """The state of an agent's connections, for explaining a failure."""

    connected: list[int]
    unreachable: list[int]
    farewells: dict[int, Header]  # of the peers that have left and said why


class Reachability(NamedTuple):
    """What knocking at the peers' addresses has shown."""

    ended: list[int]  # their hosts answer, and their processes are gone
    silences: dict[int, float]  # for each, the seconds in which its host has not answered


class Transport(ABC):
    """One agent's connections to the other members of one epoch. All tensors are on the CPU."""

    #: The peer that this agent waits for. The transport tells it to any peer that asks.
    awaited: int | None = None
    #: Whether the engine can send through a third host. Then `is_relayed` is worth asking.
    has_relays = False
    envelope = ENVELOPE

    @property
    def is_relayed(self) -> bool:
        """Whether this agent's messages to some member pass through a third host."""
        return False

    @property
    def most_uplink(self) -> float:
        """The bytes in a second that this agent may plan with, whatever a short trial shows."""
        return math.inf

    @abstractmethod
    def connect(self, peers: Iterable[int]) -> Waiting:
        """Open the connections that are missing. Those peers must ask for this agent likewise."""

    @abstractmethod
    def send(self, data: Tensor, peer: int, tag: int) -> Transfer:
        """Start sending. Messages with one tag arrive in order, and `data` must stay as it is."""

    @abstractmethod
    def receive(self, buffer: Tensor, peer: int, tag: int) -> Transfer:
        """Start receiving into `buffer`, which must have the very size of the message."""

    @abstractmethod
    def wait(self, transfers: Sequence[Transfer]) -> Waiting:
        """Wait until the transfers are complete. A transfer can be waited for only once."""

    @abstractmethod
    def close(self, farewell: Header, seconds: float) -> None:
        """Tell the peers why this agent leaves, and give them so long to confirm it."""

    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    def check_peers(self) -> Reachability:
        """It does not wait, so call it again and again. It also works after `close`."""

    @abstractmethod
    def stop_checking(self) -> None:
        """Forget what `check_peers` has found, and free what it holds."""

    @abstractmethod
    def ask_awaited(self, peer: int) -> int | None:
        """Whom that peer waits for. None if it does not wait, or does not answer soon."""


class Endpoint(ABC):
    """The address at which one agent can be reached, for as long as it takes part in a job."""

    #: What to tell a user whose agents cannot connect.
    advice: str

    @property
    @abstractmethod
    def platform(self) -> str:
        """Agents can connect only if this is the same on all."""

    @abstractmethod
    def explain_mismatch(self, platform: str) -> str:
        """Why this agent cannot connect to one of that other platform, and what to do."""

    @abstractmethod
    def listen(self, host: str, source: str | None) -> Address:
        """Accept peers on `host`, or on every address if it is empty. Raises OSError.

        `source` is the address to connect from, if the user has chosen one.
        """

    @abstractmethod
    def open(self, contacts: Contacts) -> Transport:
        """The transport of a new epoch, as yet with no connection."""

    def is_relayed(self, address: Address) -> bool:
        """Whether another host of the job would have to forward what that agent sends here."""
        return False

    def is_cut_off(self, address: Address) -> bool:
        """Whether the engine has lost its link to that address's host. Not every engine knows."""
        return False

    def change_key(self, key: str) -> None:
        """Demand this key of each later connection. Under a launcher, its links hold the key."""
        raise NotImplementedError

    @abstractmethod
    def serve(self, answer: Callable[[Any], Reply]) -> None:
        """Answer each `request` to this agent, in a thread of its own."""

    @abstractmethod
    def request(self, address: Address, value: Any, seconds: float) -> Reply:
        """Ask the agent at that address, whether or not this one is in its epoch.

        Raises OSError if the connection fails, or is silent for so many seconds.
        """

    @abstractmethod
    def start_default_group(
        self, store: dist.Store, rank: int, world_size: int, members: list[Address]
    ) -> None:
        """Initialise torch.distributed, for the user's own collective calls."""

    @abstractmethod
    def close(self) -> None: ...
