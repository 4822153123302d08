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

from .. import __version__
from ..cluster.rendezvous import tcp_store
from ..cluster.store import StoreClient
from ..errors import ACTCError
from ..transport import addresses, secret
from ..transport.addresses import Address
from ..transport.gloo import groups
from ..transport.listener import Listener
from . import trials
from .client import LaunchClient
from .messages import Plan, Report
from .server import LaunchServer
from .trials import Outcome

_TURN_SECONDS = trials.CONNECT_SECONDS + trials.TRIAL_SECONDS  # for each host that is tried


@dataclass
class Findings:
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


def _try(door: Address, source: str | None) -> Outcome:
    with ThreadPoolExecutor(1) as apart:  # gloo changes the scheduling of the thread that connects
        return apart.submit(trials.try_towards, door, secret.own_key(), source).result()


def with_itself() -> Outcome:
    with contextlib.closing(
        Listener(addresses.LOOPBACK, 0, secret.own_key(), trials.answer)
    ) as door:
        return _try((addresses.LOOPBACK, door.port), None)


def between_hosts(
    desk: LaunchServer | LaunchClient, host: int | None
) -> tuple[list[Findings], int]:
    """What each host found, and how many hosts there should have been. They take turns, so that
    each has the network to itself."""
    with contextlib.closing(desk):
        plan = _await_start(desk, Report(1, host, command="doctor"))
        chosen = addresses.override(desk.own_address)
        own = chosen or ("" if addresses.is_loopback(desk.own_address) else desk.own_address)
        with contextlib.closing(Listener(own, 0, secret.own_key(), trials.answer)) as door:
            try:
                return _take_turns(desk, plan, (own, door.port), chosen), plan.hosts
            except ACTCError:
                raise
            except RuntimeError as error:
                raise ACTCError(
                    f"The store on port {plan.port} of the first host is out of reach. Allow "
                    "incoming TCP there on all ports, and not only on the one in --join."
                ) from error


def _await_start(desk: LaunchServer | LaunchClient, report: Report) -> Plan:
    while not ((plan := desk.exchange(report)) and plan.port):
        if plan and plan.verdict:
            raise ACTCError(plan.verdict)
        time.sleep(desk.pause)
    return plan


def _take_turns(
    desk: LaunchServer | LaunchClient, plan: Plan, door: Address, source: str | None
) -> list[Findings]:
    address, hosts = (desk.store_host, plan.port), range(len(plan.names))
    store: dist.Store = tcp_store(address, timeout=timedelta(seconds=trials.CONNECT_SECONDS))
    board = StoreClient(store, secret.own_key())

    def told(subject: str, host: int, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while (value := board.read([f"{subject}/{host}"])[0].value) is None:
            if time.monotonic() > deadline:
                raise ACTCError(f"{plan.names[host]} has fallen silent. See what it printed.")
            time.sleep(0.1)
        return value

    board.write(f"door/{plan.host}", door)
    entries = (told("door", host, _TURN_SECONDS) for host in hosts)
    doors = [(ip or desk.store_host, port) for ip, port in entries]
    found = []
    for turn in hosts:
        if turn == plan.host:
            tried = [None if k == turn else _try(doors[k], source) for k in hosts]
            own = Findings(plan.names[turn], door[0] or desk.own_address, versions(), tried)
            board.write(f"findings/{turn}", asdict(own))
        theirs = told("findings", turn, _TURN_SECONDS * len(hosts))
        theirs["towards"] = [each and Outcome(**each) for each in theirs["towards"]]
        found.append(Findings(**theirs))
    board.write(f"done/{plan.host}", True)
    for host in hosts if plan.host == 0 else ():
        with contextlib.suppress(ACTCError):
            told("done", host, trials.CONNECT_SECONDS)
    return found
