"""Hosts on one machine: network namespaces joined by a bridge. Needs root and iproute2."""

import contextlib
import ctypes
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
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
        os.environ.pop("GLOO_SOCKET_IFNAME", None)

    @contextlib.contextmanager
    def cut_from(self, others: Sequence["Host"]) -> Iterator[None]:
        """What it sends to `others` vanishes without a word, as when a distant cable is pulled."""
        for other in others:
            nobody = f"{other.address} lladdr 02:00:00:00:00:99"
            _ip(f"-n {self.namespace} neighbour replace {nobody} dev {self.interface}")
        yield
        self.introduce(others)

    def move_to(self, address: str) -> None:
        """Give it another address. Its connections die without a word."""
        _ip(f"-n {self.namespace} address delete {self.address}/24 dev {self.interface}")
        _ip(f"-n {self.namespace} address add {address}/24 dev {self.interface}")
        self.address = address

    def signal_all(self, number: int) -> None:
        """To every process on this host."""
        for pid in subprocess.check_output(["ip", "netns", "pids", self.namespace]).split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), number)

    @property
    def hardware_address(self) -> str:
        return f"02:00:00:00:01:{int(self.address.rpartition('.')[2]):02x}"

    def introduce(self, others: Sequence["Host"]) -> None:
        """No ARP is then needed, which would add to the first round trips."""
        lines = [
            f"neighbour replace {other.address} lladdr {other.hardware_address} dev {INTERFACE}"
            for other in others
            if other != self
        ]
        command = ["ip", "-n", self.namespace, "-batch", "-"]
        subprocess.run(command, input="\n".join(lines), text=True, check=True)


def address_of(host: int, is_public: bool = False) -> str:
    """UPnP refuses every reserved range. No route leads out of these namespaces."""
    return f"{11 if is_public else 10}.77.0.{host + 1}"


def available() -> bool:
    if sys.platform != "linux" or os.geteuid() != 0 or not shutil.which("tc"):
        return False
    return subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0


def _ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


@contextlib.contextmanager
def network(
    count: int, round_trip_ms: float = 0, loss: float = 0, is_public: bool = False
) -> Iterator[list[Host]]:
    """The bridge has a namespace too, so nothing touches this machine's own network.

    `loss` is the share of packets that is lost between two hosts.
    """
    if not available():
        raise SystemExit("This needs Linux, root and iproute2, to make network namespaces.")
    hub = f"actc-{secrets.token_hex(3)}"
    hosts = [Host(f"{hub}-{k}", address_of(k, is_public)) for k in range(count)]
    terminate = _handle(signal.SIGTERM, signal.default_int_handler)
    wires = contextlib.ExitStack()
    try:
        _ip(f"netns add {hub}")
        _ip(f"-n {hub} link add name switch up type bridge")
        for k, host in enumerate(hosts):
            _ip(f"netns add {host.namespace}")
            _ip(f"-n {hub} link add port{k} type veth peer name {INTERFACE} netns {host.namespace}")
            if round_trip_ms or loss:  # a round trip crosses four wires, a packet two
                _add_wire(wires, hub, k, round_trip_ms / 4, loss / 2)
            else:
                _ip(f"-n {hub} link set port{k} master switch up")
            _ip(f"-n {host.namespace} address add {host.address}/24 dev {INTERFACE}")
            _ip(f"-n {host.namespace} link set {INTERFACE} address {host.hardware_address} up")
            host.introduce(hosts)
            _ip(f"-n {host.namespace} link set lo up")
        yield hosts
    finally:
        interrupt = _handle(signal.SIGINT, signal.SIG_IGN)  # a second Ctrl-C can wait
        wires.close()
        for name in [hub, *(host.namespace for host in hosts)]:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
        _handle(signal.SIGINT, interrupt)
        _handle(signal.SIGTERM, terminate)


def _handle(number: int, handler: object) -> object:
    is_main = threading.current_thread() is threading.main_thread()
    return signal.signal(number, handler) if is_main else None


def can_filter() -> bool:
    return available() and bool(shutil.which("nft"))


def _filter(host: Host, rules: str) -> None:
    if not can_filter():
        raise SystemExit("Firewalls and NAT need Debian's nftables.")
    subprocess.run(host.wrap(["nft", "-f", "-"]), input=rules, text=True, check=True)


def close_ports(host: Host, but: int | None = None) -> None:
    """Give it a firewall that drops every incoming connection, but to that one port."""
    opening = f"tcp dport {but} accept;" if but else ""
    rules = f"iif lo accept; ct state established,related accept; {opening}"
    hook = "type filter hook input priority 0; policy drop;"
    _filter(host, f"table inet firewall {{ chain input {{ {hook} {rules} }}; }}")


@contextlib.contextmanager
def behind(router: Host) -> Iterator[Host]:
    """A host for which `router` is a home router: it translates addresses, and lets nobody in.

    Every such host has the same private address, as in real homes.
    """
    inner = Host(f"{router.namespace}-home", "192.168.1.2")
    try:
        _ip(f"netns add {inner.namespace}")
        _ip(
            f"-n {router.namespace} link add home type veth "
            f"peer name {INTERFACE} netns {inner.namespace}"
        )
        for host, name, ip in ((router, "home", "192.168.1.1"), (inner, INTERFACE, inner.address)):
            _ip(f"-n {host.namespace} address add {ip}/24 dev {name}")
            _ip(f"-n {host.namespace} link set {name} up")
        _ip(f"-n {inner.namespace} link set lo up")
        _ip(f"-n {inner.namespace} route add default via 192.168.1.1")
        subprocess.run(
            router.wrap(["sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"]), check=True
        )
        close_ports(router)
        hook = "type nat hook postrouting priority 100;"
        _filter(router, f"table ip nat {{ chain out {{ {hook} oif {INTERFACE} masquerade; }}; }}")
        yield inner
    finally:
        subprocess.run(["ip", "netns", "delete", inner.namespace], capture_output=True)


def can_speak_upnp() -> bool:
    return can_filter() and bool(shutil.which("miniupnpd"))


@contextlib.contextmanager
def speaking_upnp(router: Host) -> Iterator[None]:
    """Inside, that home router forwards a port to whoever asks from `behind` it."""
    if not can_speak_upnp():
        raise SystemExit("A router that speaks UPnP needs Debian's miniupnpd-nftables.")
    chains = "chain miniupnpd {}; chain prerouting_miniupnpd {}; chain postrouting_miniupnpd {};"
    inward = "type nat hook prerouting priority -100; jump prerouting_miniupnpd;"
    passing = (
        "type filter hook forward priority 0; policy drop; "
        "iif home accept; ct state established,related accept; jump miniupnpd;"
    )
    _filter(
        router,
        f"table inet filter {{ {chains} chain in {{ {inward} }}; chain on {{ {passing} }}; }}",
    )
    _filter(router, "add rule inet firewall input iif home accept")
    settings = {
        "ext_ifname": INTERFACE, "listening_ip": "home", "secure_mode": "yes",
        "uuid": "00000000-0000-4000-8000-000000000001", "ipv6_disable": "yes",
        "upnp_table_name": "filter", "upnp_nat_table_name": "filter",
    }  # fmt: skip
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "conf")).write_text(
            "".join(f"{k}={v}\n" for k, v in settings.items())
        )
        command = router.wrap(["miniupnpd", "-d", "-f", path, "-P", Path(folder, "pid")])
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            try:
                yield
            finally:
                run.kill()


def forwarded_ports(router: Host) -> list[int]:
    """Those that UPnP has opened."""
    listing = router.wrap(["nft", "list chain inet filter prerouting_miniupnpd"])
    return [*map(int, re.findall(r"dport (\d+)", subprocess.check_output(listing, text=True)))]


def can_delay() -> bool:
    return available() and all(map(shutil.which, ("vde_switch", "wirefilter")))


def _add_wire(stack: contextlib.ExitStack, hub: str, k: int, delay_ms: float, loss: float) -> None:
    """Put vde's wirefilter between a host's port and the switch. Not every kernel has netem."""
    if not can_delay():
        raise SystemExit("Latency and loss need Debian's vde-switch and vde-wirefilter.")
    _ip(f"-n {hub} link add name side{k} up type bridge")
    _ip(f"-n {hub} link set port{k} master side{k} up")
    for tap, bridge in ((f"near{k}", f"side{k}"), (f"far{k}", "switch")):
        _ip(f"-n {hub} tuntap add {tap} mode tap")
        _ip(f"-n {hub} link set {tap} master {bridge} up")
    plug = Path(stack.enter_context(tempfile.TemporaryDirectory()), "plug")

    def start(*command: object) -> None:
        # Both end when their input does, so they cannot outlive this process.
        process = subprocess.Popen(
            ["ip", "netns", "exec", hub, *map(str, command)],
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
        )  # fmt: skip
        stack.enter_context(process)
        stack.callback(process.kill)

    start("vde_switch", "--hub", "--tap", f"near{k}", "--sock", plug)
    deadline = time.monotonic() + 20
    while not (plug / "ctl").exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    start("wirefilter", "-v", f"{plug}:tap://far{k}", "-d", delay_ms, "-l", 100 * loss)


def limit_uplink(mbit: float | None) -> None:
    """From inside a host: shape what it sends, or lift the limit."""
    # Also before a new limit: a queued packet that is larger than the new bucket would never leave.
    subprocess.run(["tc", "qdisc", "del", "dev", INTERFACE, "root"], capture_output=True)
    if mbit is None:
        return
    # A small bucket, so that time spent computing is not saved up as free bytes.
    burst = max(4000, int(mbit * 125))  # one millisecond
    queue = max(100_000, 500 * int(mbit * 125))  # half a second, and never just a few packets
    shape = f"tbf rate {mbit}mbit burst {burst} limit {burst + queue}"
    subprocess.run(["tc", "qdisc", "replace", "dev", INTERFACE, "root", *shape.split()], check=True)


def bytes_sent() -> int:
    """From inside a host: its interface's counter."""
    return int(Path("/proc/net/dev").read_text().partition(f"{INTERFACE}:")[2].split()[8])
