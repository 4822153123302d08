"""The variables that each agent gets: torchrun's, and those of its network engine."""

import functools
import os
import sys

from ..cluster.rendezvous import FOUNDERS_VARIABLE
from ..transport import addresses, secret
from ..transport.gloo.environment import connect_lazily, keep_to_loopback, use_interface_of
from ..transport.zeromq.port import ROUTER_VARIABLE
from ..transport.zeromq.redirection import LATE_VARIABLE
from ..transport.zeromq.store import ATTEMPT_VARIABLE
from .host import Host
from .messages import DEFAULT_PORT, Assignment


def agent_environment(host: Host, told: Assignment, local: int, agents: int) -> dict[str, str]:
    """For the agent with this number among the host's `agents`."""
    values = {
        "RANK": told.first_rank + local,
        "WORLD_SIZE": max(told.founders, told.first_rank + agents),
        "LOCAL_RANK": local,
        "LOCAL_WORLD_SIZE": agents,
        "GROUP_RANK": told.host,
        "GROUP_WORLD_SIZE": len(told.names),
        "MASTER_ADDR": told.leader_address,
        "MASTER_PORT": told.store_port or host.port or DEFAULT_PORT,
        "TORCHELASTIC_USE_AGENT_STORE": True,
        "TORCHELASTIC_RUN_ID": told.job,
        "TORCHELASTIC_RESTART_COUNT": told.attempt,
    }
    if host.setup.engine == "zeromq":
        values |= {
            ROUTER_VARIABLE: host.router.location,
            ATTEMPT_VARIABLE: told.attempt,
            FOUNDERS_VARIABLE: told.founders,
            LATE_VARIABLE: "1" * told.continues,
        }
    environment = os.environ | {name: str(value) for name, value in values.items()}
    environment.setdefault("PYTHONUNBUFFERED", "1")
    if agents > 1:
        environment.setdefault("OMP_NUM_THREADS", str(max(1, _cores() // agents)))
    if sys.platform == "win32":
        environment.setdefault("USE_LIBUV", "0")
    if host.setup.secret:
        environment[secret.VARIABLE] = host.setup.secret
    if host.setup.engine == "zeromq":
        keep_to_loopback(environment)  # gloo and NCCL serve groups within this host
        return environment
    connect_lazily(told.founders, environment)
    if "ACTC_STORE" in environment:
        return environment
    if not host.port:  # this machine's other users can reach loopback too
        environment[secret.VARIABLE] = _secret_of_a_lone_host()
    if told.is_local:
        keep_to_loopback(environment)
        return environment
    if not host.setup.key:  # the first host has had --insecure
        environment[secret.INSECURE_VARIABLE] = "1"
    if not addresses.is_loopback(own := addresses.source_for(told.leader_address)):
        use_interface_of(own, environment)
    return environment


_secret_of_a_lone_host = functools.cache(secret.make)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
