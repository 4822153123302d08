"""What `actc doctor` finds out: of this host and its GPUs, and of every link between the hosts."""

import contextlib
import platform
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from typing import Any

import torch
import zmq

from .._utils.records import from_json
from .._version import __version__
from ..cluster.store import StoreClient
from ..compression.geometry import TILE
from ..errors import ACTCError
from ..gossip.backends.staging import is_staged
from ..gossip.backends.timing import round_and_copy
from ..gossip.backends.triton import availability, self_check
from ..transport import addresses, secret, trials
from ..transport.addresses import Address
from ..transport.gloo import groups
from ..transport.gloo import trial as gloo_trial
from ..transport.listener import Listener
from ..transport.trials import Outcome
from ..transport.zeromq import dialling
from ..transport.zeromq import trial as zeromq_trial
from ..transport.zeromq.port import Port
from ..transport.zeromq.router import Router
from ..transport.zeromq.store import LauncherStore
from .host import Host
from .messages import Assignment, Report

_TURN_SECONDS = trials.CONNECT_SECONDS + trials.TRIAL_SECONDS  # for each host that is tried
_ENTRIES = 2**24  # of a timed round on a GPU


@dataclass
class Contact:
    """Where one host listens: its router, and the other end of a trial."""

    router: str
    addresses: list[tuple[str, int]]
    for_trials: tuple[str, int]


@dataclass
class Findings:
    """What one host has found out about its connections to the others."""

    name: str
    address: str
    port: int
    versions: str
    towards: list[Outcome | None]  # by host, with None for itself
    dials: list[bool]  # by host, whether that one accepts a connection from this one


def versions() -> str:
    return f"actc_torch {__version__}, torch {torch.__version__.partition('+')[0]}"


def of_this_host(has_secret: bool) -> dict[str, str]:
    """Raises OSError if GLOO_SOCKET_IFNAME names nothing."""
    named, chosen = addresses.of_the_hostname(), addresses.override()
    outward = ", ".join(f"{ip} ({name})" for name, ip in addresses.outward().items())
    harmless = ", which does no harm" * addresses.is_loopback(named)
    return {
        "host": f"{socket.gethostname()}, whose name resolves to {named}{harmless}",
        "system": f"{groups.system()} on {platform.machine()}",
        "versions": f"{versions()}, Python {platform.python_version()}",
        "addresses": f"{chosen}, by GLOO_SOCKET_IFNAME"
        if chosen
        else outward or "none that another host could reach",
        "secret": "set" if has_secret else "none; `actc launch --hosts N` makes one",
        "ZeroMQ": f"{zmq.zmq_version()}, {'with' if zmq.has('curve') else 'WITHOUT'} encryption",
    }


def _try_gloo(address: Address, key: str, source: str | None) -> Outcome:
    with ThreadPoolExecutor(1) as apart:  # gloo changes the scheduling of the thread that connects
        return apart.submit(gloo_trial.try_towards, address, key, source).result()


def gloo_with_itself() -> Outcome:
    listener = Listener(addresses.LOOPBACK, 0, key := secret.make(), gloo_trial.answer)
    with contextlib.closing(listener):
        return _try_gloo((addresses.LOOPBACK, listener.port), key, None)


def between_hosts(host: Host, number: int | None) -> list[Findings]:
    """What each host found. They take turns, so that each has the network to itself."""
    report = Report(1, number, host.setup.name)
    with contextlib.closing(host), contextlib.closing(Port(host.router.location)) as port:
        while not ((told := host.exchange(report)) and told.founders):
            if told and told.error:
                raise ACTCError(told.error)
            time.sleep(host.pause)
        report.state = "running"
        with ThreadPoolExecutor(1) as apart:
            turns = apart.submit(_take_turns, host, told, port)
            try:
                while not turns.done():
                    host.exchange(report)
                    time.sleep(host.pause)
            finally:
                port.close()  # which ends the turns, on Ctrl-C
        report.state = "done"
        while host.exchange(report) and host.is_needed:
            time.sleep(host.pause)
        return turns.result()


@contextlib.contextmanager
def _trials(
    host: Host, told: Assignment, port: Port
) -> Iterator[tuple[Address, Callable[[Address], Outcome]]]:
    """This host's address for trials, and the function that tries another's."""
    if host.setup.engine == "zeromq":
        zeromq_trial.answer_trials(port)
        yield port.address, lambda address: zeromq_trial.try_towards(port, address)
        return
    own, key = addresses.source_for(told.leader_address), host.setup.key
    chosen = None if told.is_local else addresses.override(own)
    listener = Listener(chosen or own, 0, key, gloo_trial.answer)
    with contextlib.closing(listener):
        yield (chosen or own, listener.port), lambda address: _try_gloo(address, key, chosen)


def _can_dial(router: Router, contact: Contact) -> bool:
    """Two homes may use the same private address, so an answer counts only beside a link."""
    others = [address for address in contact.addresses if address not in router.known_at]
    is_answered = any(knock.exception() is None for knock in dialling.knock_in_background(others))
    peer = router.view.peers.get(contact.router)
    return is_answered and peer is not None and not (peer.relay or peer.is_tunnelled)


def _take_turns(host: Host, told: Assignment, port: Port) -> list[Findings]:
    hosts = range(len(told.names))
    store = StoreClient(LauncherStore("doctor", _TURN_SECONDS, port=port), host.setup.key)

    def said(subject: str, number: int, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        with contextlib.suppress(RuntimeError):
            while time.monotonic() < deadline:
                if (value := store.read([f"{subject}/{number}"])[0].value) is not None:
                    return value
                time.sleep(0.1)
        raise ACTCError(f"{told.names[number]} has fallen silent. See what it printed.")

    with _trials(host, told, port) as (address, try_towards), ThreadPoolExecutor(16) as pool:
        store.write(
            f"contact/{told.host}", asdict(Contact(host.router.host, host.router.known_at, address))
        )
        contacts = [from_json(Contact, said("contact", k, _TURN_SECONDS)) for k in hosts]
        dials = pool.map(lambda k: _can_dial(host.router, contacts[k]), hosts)
        found = []
        for turn in hosts:
            if turn == told.host:
                tried = [None if k == turn else try_towards(contacts[k].for_trials) for k in hosts]
                where = told.names[turn], host.router.addresses[0][0], host.port
                store.write(
                    f"findings/{turn}", asdict(Findings(*where, versions(), tried, [*dials]))
                )
            found.append(from_json(Findings, said("findings", turn, _TURN_SECONDS * len(hosts))))
    return found


# ---- this host's GPUs


def _devices() -> dict[torch.device, str]:
    if is_staged(cpu := torch.device("cpu")):
        return {cpu: "Triton's interpreter"}
    if torch.backends.mps.is_available():
        return {torch.device("mps", 0): "Apple's GPU"}
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return {torch.device("cuda", k): torch.cuda.get_device_name(k) for k in range(count)}


def of_the_gpus() -> Iterator[tuple[str, str]]:
    if not (devices := _devices()):
        yield "gpu", "none that torch can use, so rounds run in the CPU's fused kernels"
    for device, name in devices.items():
        try:
            yield str(device), f"{name}: {_backend_in_use(device)}"
            entries = TILE if device.type == "cpu" else _ENTRIES
            for spec in ("qsgd:4", "eden:1"):
                round_, copy = round_and_copy(device, spec, entries)
                cost = f"{1e3 * round_:,.1f} ms, {round_ / copy:,.1f} times a copy"
                yield "", f"a round of {spec} on {entries:,} parameters takes {cost}"
        except RuntimeError as error:  # it may be full, or in use; the links are still worth trying
            yield "", f"could not be timed: {str(error).strip().splitlines()[0]}"


def _backend_in_use(device: torch.device) -> str:
    if reason := availability.why_not(device):
        return f"rounds run in plain torch, because {reason}"
    if cause := self_check.fault(device):
        return f"the Triton kernels FAIL their check ({cause}), so rounds run in plain torch"
    return "the Triton kernels pass their check"
