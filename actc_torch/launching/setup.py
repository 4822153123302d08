"""How one host takes part in a launch: its flags, where it listens, and whom it admits."""

import contextlib
import os
import socket
from dataclasses import dataclass, field

from ..transport import addresses, secret
from ..transport.addresses import LOOPBACK, Address
from ..transport.zeromq.router import Router
from .messages import DEFAULT_MAX_AGENTS, Engine, Plan
from .store import port_is_taken


@dataclass
class JobDescription:
    """What a host says of its job when a link opens."""

    command: str  # "launch", or "doctor", which uses the same port
    engine: str
    run: str  # the user's name for it, from ACTC_RUN
    signature: str  # of the command that this host's agents run
    job: str = ""  # the plan's name, once this host has one
    has_begun: bool = False
    #: The signatures of all its hosts, while a host that restarts may still return to it.
    signatures: list[str] = field(default_factory=list)


def reason_to_refuse(caller: JobDescription, called: JobDescription) -> str:
    """It is empty if the two may be linked. Both sides find the same."""
    if caller.command != called.command:
        return (
            f"one host is running `actc {called.command}`, and the other `actc {caller.command}`."
        )
    if caller.engine != called.engine:
        return f"one host has --engine {called.engine}, and the other {caller.engine}."
    if caller.run != called.run:
        return f"they belong to different jobs: ACTC_RUN is {called.run!r} and {caller.run!r}."
    if caller.job in ("", called.job):
        return ""
    # A host that has restarted is dialled by its old job, and knows nothing of it but its command.
    for new, old in ((called, caller), (caller, called)):
        if not new.has_begun and new.signature in old.signatures:
            return ""
    return (
        "they belong to different jobs. To return to a job, start a host with the command that it "
        "had. To start a new job, first end the old one on every host."
    )


@dataclass
class Setup:
    """How a host takes part. The first host's values count for all."""

    engine: Engine = "zeromq"
    command: str = "launch"
    signature: str = ""  # of the agents' command
    join: Address | None = None
    port: int = 0
    address: str = ""  # for the others to dial, in place of this host's own
    wait: float = 1800.0  # seconds
    hosts: int = 1
    max_restarts: int = 0
    max_agents: int = DEFAULT_MAX_AGENTS
    allow_missing_hosts: bool = False
    #: For the agents. The host's own links use `key`, which follows from it.
    secret: str = field(default="", repr=False)
    key: str = field(default="", repr=False)
    name: str = field(default_factory=socket.gethostname)
    opens_port: bool = False  # in the home router
    relay: Address | None = None
    relay_secret: str = field(default="", repr=False)
    joins_at_the_relay: bool = False

    @property
    def is_first(self) -> bool:
        return not (self.join or self.joins_at_the_relay)

    @property
    def room(self) -> bytes:
        """The job's name at the relay. Only its hosts can work it out, and it tells nothing."""
        return bytes.fromhex(secret.signature(self.key, "room", os.environ.get("ACTC_RUN", "")))[
            :16
        ]

    @property
    def _named(self) -> str:
        return self.address or (self.join[0] if self.join else "")

    @property
    def is_alone(self) -> bool:
        return self.is_first and self.hosts == 1

    @property
    def is_local(self) -> bool:
        """Whether it keeps to loopback, as when it joins from another terminal or by a tunnel."""
        return self.is_alone or addresses.names_loopback(self._named)

    @property
    def _loopback(self) -> str:
        return LOOPBACK if self.address.lower() in ("", "localhost") else self.address

    def listen(self, router: Router) -> int:
        """Returns the TCP port, or 0 for a host that is alone."""
        if self.is_alone:
            return 0
        interface = self._loopback if self.is_local else "*"
        try:
            return router.listen(0 if self._would_dial_itself else self.port, interface)
        except OSError as error:
            if self.is_first and not self.relay:
                raise ValueError(port_is_taken(self.port, error)) from None
        return router.listen(0, interface)

    @property
    def _would_dial_itself(self) -> bool:
        """That port is the first host's, even while it is free. macOS would give it to both."""
        if not self.join or self.join[1] != self.port:
            return False
        with contextlib.suppress(OSError):
            return any(map(addresses.is_own, addresses.resolve(self.join[0])))
        return False

    def own_addresses(self) -> list[str]:
        """For the others to dial. Raises OSError if the chosen interface is down."""
        given = self._loopback if self.is_local else self.address or addresses.override()
        return [given] if given else list(addresses.outward().values()) or [LOOPBACK]

    def describe(self, plan: Plan | None) -> JobDescription:
        run = os.environ.get("ACTC_RUN", "")
        own = JobDescription(self.command, self.engine, run, self.signature)
        if plan is not None:
            own.job, own.has_begun = plan.job, plan.has_begun
            if not (plan.is_finished or plan.error):
                own.signatures = sorted({self.signature, *(p.signature for p in plan.places)})
        return own
