"""The records of a launch: every host publishes a report, and the leader publishes the plan."""

import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from .._utils.announcing import printable
from .._utils.records import from_json
from ..transport.gloo import groups
from ..transport.zeromq.directory import View

DEFAULT_PORT = 29600
DEFAULT_MAX_AGENTS = 32
LONGEST_NAME = 32
NO_RESTART = "A restart cannot mend the error that it printed."

#: "stopped" is by a signal. "out" has no agent left, in a run that goes on without them.
State = Literal["waiting", "running", "failed", "stopped", "done", "out"]
ENDED = ("stopped", "done", "out")

Engine = Literal["zeromq", "gloo"]
#: How `actc stop` ends the agents: once they have saved, or at once.
Stop = Literal["", "saving", "now"]
T = TypeVar("T")


def plain_name(name: str) -> str:
    """A host's name as it may be shown, whatever the host has sent."""
    return printable(name[:LONGEST_NAME]).strip() or "unnamed"


@dataclass
class Report:
    """What a host says of itself."""

    agents: int
    host: int | None = None  # the number that it asks for
    name: str = field(default_factory=socket.gethostname)
    machine: str = ""  # the same when it is started again in the same folder
    signature: str = ""  # of the job's command
    system: str = field(default_factory=groups.system)
    leader: str = ""  # the host whose plan it follows
    attempt: int = 0
    state: State = "waiting"
    cause: str = ""  # of a failure
    final_cause: str = ""  # of one that a restart cannot mend
    continues: bool = False  # its agents run with on_failure="continue"
    raises: bool = False  # they have started without it
    training: int = 0  # its agents that hold the job's model now
    stop: Stop = ""  # its user has run `actc stop`
    drops: list[str] = field(default_factory=list)  # the hosts that its user has dropped

    def __post_init__(self) -> None:
        self.name, self.cause = plain_name(self.name), printable(self.cause)


@dataclass
class Place:
    """One host's part in the job. Its ranks follow those of the places before it."""

    host: str  # the name of its router
    name: str
    address: str
    agents: int
    machine: str
    signature: str
    is_present: bool = True
    dropped_by: str = ""  # a host's name

    def __post_init__(self) -> None:
        self.name, self.address = plain_name(self.name), printable(self.address)

    @property
    def label(self) -> str:
        return f"{self.name} ({self.address})" if self.address else self.name


@dataclass
class Plan:
    """The state of the whole job. Each host keeps the last one, and can lead on from it."""

    job: str  # a random name, the same through all restarts
    hosts: int  # that have to be there for a start
    engine: Engine = "zeromq"
    max_restarts: int = 0
    max_agents: int = DEFAULT_MAX_AGENTS
    term: int = 0  # how often the leader has changed
    attempt: int = 0
    places: list[Place] = field(default_factory=list)
    founders: int = 0  # the agents with which this attempt started; 0 until it has
    store_port: int = 0  # under gloo, on the leader
    continues: bool = False
    is_training: bool = False  # some agent holds the job's model
    is_finished: bool = False  # an agent has come to its end
    error: str = ""  # why all hosts have to give up
    refusals: dict[str, str] = field(default_factory=dict)  # why one host has to, by host
    stop: Stop = ""
    stopped_by: str = ""  # a host's name
    dropped: dict[str, str] = field(default_factory=dict)  # by machine, who has dropped it

    @property
    def has_begun(self) -> bool:
        return bool(self.founders or self.attempt)

    @property
    def can_change_leader(self) -> bool:
        """Whether the agents would go on without noticing."""
        return self.continues and self.engine == "zeromq" and not (self.is_finished or self.stop)

    def number_of(self, host: str) -> int | None:
        return next((k for k, place in enumerate(self.places) if place.host == host), None)


@dataclass
class Assignment:
    """What the plan means for one host."""

    job: str = ""
    attempt: int = 0
    host: int = 0
    names: list[str] = field(default_factory=list)
    first_rank: int = 0
    founders: int = 0  # as in `Plan`, but 0 until this host may start its agents
    leader_address: str = ""
    store_port: int = 0
    continues: bool = False
    is_finished: bool = False
    error: str = ""  # why this host has to give up
    is_local: bool = False  # the whole job keeps to loopback
    stop: Stop = ""
    stopped_by: str = ""
    dropped_by: str = ""  # who has removed this host from the job


class Published(Generic[T]):
    """The records with one name."""

    def __init__(self, name: str, kind: type[T], warn: Callable[[str], None]) -> None:
        self._name, self._kind, self._warn = name, kind, warn
        self._read: dict[str, tuple[Any, T | None]] = {}  # by host: the JSON, and what it means

    def by_host(self, view: View) -> dict[str, T]:
        before, self._read = self._read, {}
        for host, peer in view.peers.items():
            said = peer.records.get(self._name)
            is_known = host in before and before[host][0] is said
            self._read[host] = before[host] if is_known else (said, self._parse(said, peer.far_end))
        return {host: value for host, (_, value) in self._read.items() if value is not None}

    def _parse(self, said: Any, origin: str) -> T | None:
        try:
            return None if said is None else from_json(self._kind, said)
        except TypeError:
            self._warn(f"Dropped a malformed message from {origin}.")
            return None
