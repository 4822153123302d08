"""Hosts on one machine: network namespaces joined by a bridge. Needs root and iproute2."""

import contextlib
import ctypes
import os
import secrets
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

INTERFACE = "uplink"


@dataclass
class Host:
    namespace: str
    address: str
    interface: str = INTERFACE

    def wrap(self, command: Sequence[str]) -> list[str]:
        return ["ip", "netns", "exec", self.namespace, *map(str, command)]

    def enter(self) -> None:
        """Move this process in. Call it before any thread or socket exists."""
        with Path("/run/netns", self.namespace).open() as handle:
            if ctypes.CDLL(None).setns(handle.fileno(), 0):
                raise OSError(f"Cannot enter the namespace {self.namespace}.")
        os.environ["GLOO_SOCKET_IFNAME"] = self.interface

    @contextlib.contextmanager
    def cut_from(self, others: Sequence["Host"]) -> Iterator[None]:
        """What it sends to `others` vanishes without a word, as when a distant cable is pulled."""
        for other in others:
            nobody = f"{other.address} lladdr 02:00:00:00:00:99"
            _ip(f"-n {self.namespace} neighbour replace {nobody} dev {self.interface}")
        yield
        for other in others:
            _ip(f"-n {self.namespace} neighbour delete {other.address} dev {self.interface}")


def available() -> bool:
    if sys.platform != "linux" or os.geteuid() != 0 or not shutil.which("tc"):
        return False
    return subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


def _ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


@contextlib.contextmanager
def network(count: int) -> Iterator[list[Host]]:
    """The bridge has a namespace too, so nothing touches this machine's own network."""
    if not available():
        raise SystemExit("This needs Linux, root and iproute2, to make network namespaces.")
    hub = f"actc-{secrets.token_hex(3)}"
    hosts = [Host(f"{hub}-{k}", f"10.77.0.{k + 1}") for k in range(count)]
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _ip(f"netns add {hub}")
        _ip(f"-n {hub} link add name switch up type bridge")
        for k, host in enumerate(hosts):
            _ip(f"netns add {host.namespace}")
            _ip(f"-n {hub} link add port{k} type veth peer name {INTERFACE} netns {host.namespace}")
            _ip(f"-n {hub} link set port{k} master switch up")
            _ip(f"-n {host.namespace} address add {host.address}/24 dev {INTERFACE}")
            _ip(f"-n {host.namespace} link set {INTERFACE} up")
            _ip(f"-n {host.namespace} link set lo up")
        yield hosts
    finally:
        interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second Ctrl-C can wait
        for name in [hub, *(host.namespace for host in hosts)]:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
        signal.signal(signal.SIGINT, interrupt)
        signal.signal(signal.SIGTERM, terminate)


def limit_uplink(mbit: float | None) -> None:
    """From inside a host: shape what it sends, or lift the limit."""
    if mbit is None:
        subprocess.run(["tc", "qdisc", "del", "dev", INTERFACE, "root"], capture_output=True)
        return
    # A small bucket, so that time spent computing is not saved up as free bytes.
    burst = max(4000, int(mbit * 125))  # one millisecond
    shape = f"tbf rate {mbit}mbit burst {burst} latency 500ms"
    subprocess.run(["tc", "qdisc", "replace", "dev", INTERFACE, "root", *shape.split()], check=True)


def bytes_sent() -> int:
    """From inside a host: its interface's counter."""
    return int(Path(f"/sys/class/net/{INTERFACE}/statistics/tx_bytes").read_text())
