"""The messages of a launch: every host sends a report, and gets the server's plan in reply."""

import secrets
import socket
from dataclasses import dataclass, field
from typing import Literal

from ..transport.gloo import groups

DEFAULT_PORT = 29600

#: "stopped" is by a signal. "out" has no agent left, in a run that goes on without them.
State = Literal["waiting", "running", "failed", "stopped", "done", "out"]
ENDED = ("stopped", "done", "out")


@dataclass
class Report:
    """What a host tells the launch server about itself."""

    agents: int
    host: int | None = None  # the number that it asks for
    name: str = field(default_factory=socket.gethostname)
    command: str = "launch"  # or "doctor", which uses the same port
    system: str = field(default_factory=groups.system)
    token: str = field(default_factory=lambda: secrets.token_hex(8))
    attempt: int = 0
    state: State = "waiting"
    cause: str = ""  # of a failure
    continues: bool = False  # its agents run with on_failure="continue"


@dataclass
class Plan:
    """What the launch server tells one host to do."""

    job: str = ""  # the same through all restarts
    attempt: int = 0
    port: int = 0  # of this attempt's store, once all hosts are there
    host: int = 0
    names: list[str] = field(default_factory=list)  # of the hosts that are there
    hosts: int = 1
    first_rank: int = 0
    agents: int = 0  # on all hosts
    continues: bool = False
    is_finished: bool = False  # an agent has come to its end
    is_full: bool = False  # there is no place for the host that asks
    error: str = ""  # why that host has to give up
