"""How one host takes part in a launch: its flags, where it listens, and whom it dials first."""

import os
from dataclasses import dataclass, field

from ..transport import addresses, secret
from ..transport.addresses import LOOPBACK, Address
from ..transport.zeromq.router import Router
from .admission import JobDescription
from .gloo_store import port_is_taken
from .messages import DEFAULT_MAX_AGENTS, Engine, Plan


@dataclass
class Setup:
    """How a host takes part. Without `join` it is the first, and its other values count for all."""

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
    key: str = field(default_factory=secret.own_key, repr=False)

    @property
    def _is_on_loopback(self) -> bool:
        """As for a host that joins from another terminal, or through an SSH tunnel."""
        return (self.address or (self.join[0] if self.join else "")) in (LOOPBACK, "localhost")

    def listen(self, router: Router) -> int:
        """Returns the TCP port, or 0 for a host that is alone."""
        if not self.join and self.hosts == 1:
            return 0
        interface = LOOPBACK if self._is_on_loopback else "*"
        try:
            return router.listen(self.port, interface)
        except OSError as error:
            if not self.join:
                raise ValueError(port_is_taken(self.port, error)) from None
        return router.listen(0, interface)  # as beside the first host, in another terminal

    def own_addresses(self) -> list[str]:
        """For the others to dial. Raises OSError if the chosen interface is down."""
        given = LOOPBACK if self._is_on_loopback else self.address or addresses.override()
        return [given] if given else list(addresses.outward().values()) or [LOOPBACK]

    def describe(self, plan: Plan | None) -> JobDescription:
        run = os.environ.get("ACTC_RUN", "")
        own = JobDescription(self.command, self.engine, run, self.signature)
        if plan is not None:
            own.job, own.has_begun = plan.job, plan.has_begun
            if not (plan.is_finished or plan.error):
                own.signatures = sorted({self.signature, *(p.signature for p in plan.places)})
        return own
