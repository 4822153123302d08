"""What `actc doctor` finds out: of this host, and of every direction between the hosts."""

import contextlib
import platform
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .._version import __version__
from ..cluster.rendezvous import tcp_store
from ..cluster.store import StoreClient
from ..errors import ACTCError
from ..transport import addresses, secret
from ..transport.addresses import Address
from ..transport.gloo import groups, trial
from ..transport.gloo.trial import Outcome
from ..transport.listener import Listener
from .client import LaunchClient
from .messages import Plan, Report
from .server import LaunchServer

_TURN_SECONDS = trial.CONNECT_SECONDS + trial.TRIAL_SECONDS  # for each host that is tried


@dataclass
class Findings:
    """What one host has found out about its connections to the others."""

    name: str
    address: str
    versions: str
    towards: list[Outcome | None]  # by host, with None for itself


def versions() -> str:
    return f"actc_torch {__version__}, torch {torch.__version__.partition('+')[0]}"


def of_this_host() -> dict[str, str]:
    """Raises OSError if GLOO_SOCKET_IFNAME names nothing."""
    named, chosen = addresses.of_the_hostname(), addresses.override()
    transport = "TCP" if groups.has_tcp_transport() else "libuv"
    outward = ", ".join(f"{ip} ({name})" for name, ip in addresses.outward().items())
    harmless = ", which does no harm" * addresses.is_loopback(named)
    return {
        "host": f"{socket.gethostname()}, whose name resolves to {named}{harmless}",
        "system": f"{groups.system()} on {platform.machine()}, with gloo over {transport}",
        "versions": f"{versions()}, Python {platform.python_version()}",
        "addresses": outward or "none that another host could reach",
        "binds to": f"{chosen}, by GLOO_SOCKET_IFNAME"
        if chosen
        else "the one that reaches the store",
        "secret": "ACTC_SECRET is set"
        if secret.is_set()
        else "none: set ACTC_SECRET on every host",
    }


def _try(address: Address, source: str | None) -> Outcome:
    with ThreadPoolExecutor(1) as apart:  # gloo changes the scheduling of the thread that connects
        return apart.submit(trial.try_towards, address, secret.own_key(), source).result()


def with_itself() -> Outcome:
    with contextlib.closing(
        Listener(addresses.LOOPBACK, 0, secret.own_key(), trial.answer)
    ) as listener:
        return _try((addresses.LOOPBACK, listener.port), None)


def between_hosts(
    server_or_client: LaunchServer | LaunchClient, host: int | None
) -> tuple[list[Findings], int]:
    """What each host found, and how many hosts there should have been. They take turns, so that
    each has the network to itself."""
    with contextlib.closing(server_or_client):
        plan = _await_start(server_or_client, Report(1, host, command="doctor"))
        chosen = addresses.override(server_or_client.own_address)
        own = chosen or (
            ""
            if addresses.is_loopback(server_or_client.own_address)
            else server_or_client.own_address
        )
        with contextlib.closing(Listener(own, 0, secret.own_key(), trial.answer)) as listener:
            try:
                return _take_turns(server_or_client, plan, (own, listener.port), chosen), plan.hosts
            except ACTCError:
                raise
            except RuntimeError as error:
                raise ACTCError(
                    f"The store on port {plan.port} of the first host is out of reach. Allow "
                    "incoming TCP there on all ports, and not only on the one in --join."
                ) from error


def _await_start(server_or_client: LaunchServer | LaunchClient, report: Report) -> Plan:
    while not ((plan := server_or_client.exchange(report)) and plan.port):
        if plan and plan.error:
            raise ACTCError(plan.error)
        time.sleep(server_or_client.pause)
    return plan


def _take_turns(
    server_or_client: LaunchServer | LaunchClient,
    plan: Plan,
    own_address: Address,
    source: str | None,
) -> list[Findings]:
    address, hosts = (server_or_client.store_host, plan.port), range(len(plan.names))
    store: dist.Store = tcp_store(address, timeout=timedelta(seconds=trial.CONNECT_SECONDS))
    store_client = StoreClient(store, secret.own_key())

    def told(subject: str, host: int, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while (value := store_client.read([f"{subject}/{host}"])[0].value) is None:
            if time.monotonic() > deadline:
                raise ACTCError(f"{plan.names[host]} has fallen silent. See what it printed.")
            time.sleep(0.1)
        return value

    store_client.write(f"listener/{plan.host}", own_address)
    entries = (told("listener", host, _TURN_SECONDS) for host in hosts)
    addresses_of = [(ip or server_or_client.store_host, port) for ip, port in entries]
    found = []
    for turn in hosts:
        if turn == plan.host:
            tried = [None if k == turn else _try(addresses_of[k], source) for k in hosts]
            own = Findings(
                plan.names[turn], own_address[0] or server_or_client.own_address, versions(), tried
            )
            store_client.write(f"findings/{turn}", asdict(own))
        theirs = told("findings", turn, _TURN_SECONDS * len(hosts))
        theirs["towards"] = [each and Outcome(**each) for each in theirs["towards"]]
        found.append(Findings(**theirs))
    store_client.write(f"done/{plan.host}", True)
    for host in hosts if plan.host == 0 else ():
        with contextlib.suppress(ACTCError):
            told("done", host, trial.CONNECT_SECONDS)
    return found
