"""What `actc relay` costs its machine, when it is installed without torch."""

import contextlib
import shutil
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import psutil

from actc_relay.protocol import DEFAULT_PORT
from actc_torch.transport.addresses import LOOPBACK
from actc_torch.transport.zeromq.messages import Conversation
from actc_torch.transport.zeromq.packets import BULK
from actc_torch.transport.zeromq.port import Port
from actc_torch.transport.zeromq.router import Router

from ..processes import ROOT, fast_starts, resident_bytes
from .lab import machines
from .secrecy import inside
from .strangers import pester

_SECRET, _SERVICE, _MESSAGE = "the relay's", 9, 2**17
_PACKAGED = (
    "pyproject.toml",
    "README.md",
    "LICENSE",
    "actc_command.py",
    "actc_relay",
    "actc_torch",
)


class Load(NamedTuple):
    mbit: float  # that reached the hosts in a second
    cores: float
    memory: int  # bytes, at the peak so far
    connections: int  # that strangers made


def install_without_torch(folder):
    """The `actc` command of a new environment, as the manual installs it."""
    (source := folder / "source").mkdir()
    for name in _PACKAGED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    subprocess.run([folder / "venv/bin/pip", "install", "-q", "--no-deps", source], check=True)
    return folder / "venv/bin/actc"


def _router(stack, relay):
    """It states no address, so every link passes through the relay."""
    router = stack.enter_context(contextlib.closing(Router("the job's")))
    router.use_relay(relay, _SECRET, bytes(16), router.listen(0, LOOPBACK))
    router.start()
    return router


def _pester_from(host, address, seconds, count):
    host.enter()
    count.value = pester(address, seconds)


def _carry(ports, mbit, seconds):
    """Each host sends to the next. It returns the bytes that arrived."""
    arrived, lock = [0], threading.Lock()

    def count(message):
        with lock:
            arrived[0] += len(message)

    for port in ports:
        port.serve(_SERVICE, lambda stream, port=port: Conversation(port, stream, count))
    pairs = zip(ports, ports[1:] + ports[:1], strict=True)
    senders = [Conversation.begin(one, other.address, _SERVICE, BULK) for one, other in pairs]
    start, sent = time.monotonic(), 0
    while (now := time.monotonic() - start) < seconds:
        time.sleep(max(8e-6 * sent / mbit - now, 0))
        senders[sent // _MESSAGE % len(senders)].send(bytes(_MESSAGE), 30)
        sent += _MESSAGE
    time.sleep(0.1)
    return arrived[0]


def measure(folder, cases, seconds, command="actc"):
    """A `Load` for each case: its hosts, the Mbit/s that they offer, and if strangers pester."""
    found = []
    with machines(folder, 5, at_home=range(3)) as (*homes, relay, stranger):
        address = relay.host.address, DEFAULT_PORT
        line = f"{command} relay --address {address[0]}"
        relay.start(line, ACTC_RELAY_SECRET=_SECRET, PYTHONPATH="").wait_for("Ctrl-C")
        process = psutil.Process(relay.pid)
        for hosts, mbit, is_pestered in cases:
            with contextlib.ExitStack() as stack:
                routers = [inside(homes[k % 3].host, _router, stack, address) for k in range(hosts)]
                relay.wait_until(lambda: all(_links(each) == hosts - 1 for each in routers))  # noqa: B023
                ports = [stack.enter_context(contextlib.closing(Port(r.location))) for r in routers]
                made = fast_starts().RawValue("q", 0)
                arguments = stranger.host, address, seconds * is_pestered, made
                (flood := fast_starts().Process(target=_pester_from, args=arguments)).start()
                before, start = sum(process.cpu_times()[:2]), time.monotonic()
                nbytes, span = _carry(ports, mbit, seconds), time.monotonic() - start
                cores = (sum(process.cpu_times()[:2]) - before) / span
                flood.join()
                memory = resident_bytes("VmHWM", relay.pid)
                found.append(Load(8e-6 * nbytes / span, cores, memory, made.value))
    return found


def _links(router):
    return sum(peer.is_tunnelled for peer in router.view.peers.values())
