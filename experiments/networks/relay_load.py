"""What `actc relay` costs its machine, when it is installed without torch."""

import contextlib
import shutil
import subprocess
import sys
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
from .strangers import pester

_SECRET, _PORT, _SERVICE, _MESSAGE = "the relay's", 9, 9, 2**17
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


def _pester_from(host, address, seconds, count):
    host.enter()
    count.value = pester(address, seconds)


def _send_to_the_next(host, relay, hosts, mbit, seconds, barrier, arrived):
    """One host. It states no address, so every link passes through the relay."""
    host.enter()
    router = Router("the job's")
    router.use_relay(relay, _SECRET, bytes(16), router.listen(0, LOOPBACK))
    router.start()
    port = Port(router.location, _PORT)

    def count(message):
        with arrived.get_lock():
            arrived.value += len(message)

    port.serve(_SERVICE, lambda stream: Conversation(port, stream, count))
    while sum(peer.is_tunnelled for peer in router.view.peers.values()) < hosts - 1:
        time.sleep(0.1)
    following = min(router.view.peers, key=lambda name: (name < router.host, name))
    barrier.wait()
    sender = Conversation.begin(port, (following, _PORT), _SERVICE, BULK)
    start, sent = time.monotonic(), 0
    while (now := time.monotonic() - start) < seconds:
        time.sleep(max(8e-6 * sent * hosts / mbit - now, 0))
        sender.send(bytes(_MESSAGE), 30)
        sent += _MESSAGE
    time.sleep(60)  # until it is killed


def measure(folder, cases, seconds, command="actc"):
    """A `Load` for each case: its hosts, the Mbit/s that they offer, and if strangers pester."""
    found, context = [], fast_starts()
    with machines(folder, 5, at_home=range(3)) as (*homes, relay, stranger):
        address = relay.host.address, DEFAULT_PORT
        line = f"{command} relay --address {address[0]}"
        relay.start(line, ACTC_RELAY_SECRET=_SECRET, PYTHONPATH="").wait_for("Ctrl-C")
        process = psutil.Process(relay.pid)
        for hosts, mbit, is_pestered in cases:
            barrier, arrived, made = context.Barrier(hosts + 1), *map(context.Value, "qq")
            common = address, hosts, mbit, seconds + 5, barrier, arrived
            with contextlib.ExitStack() as stack:

                def start(function, *arguments, stack=stack):
                    (child := context.Process(target=function, args=arguments)).start()
                    stack.callback(child.kill)
                    return child

                for k in range(hosts):
                    start(_send_to_the_next, homes[k % len(homes)].host, *common)
                barrier.wait(120)
                flood = start(_pester_from, stranger.host, address, seconds * is_pestered, made)
                time.sleep(1)
                before = time.monotonic(), arrived.value, sum(process.cpu_times()[:2])
                time.sleep(seconds - 1)
                after = time.monotonic(), arrived.value, sum(process.cpu_times()[:2])
                span, nbytes, busy = (b - a for a, b in zip(before, after, strict=True))
                flood.join()
                memory = resident_bytes("VmHWM", relay.pid)
            found.append(Load(8e-6 * nbytes / span, busy / span, memory, made.value))
    return found
