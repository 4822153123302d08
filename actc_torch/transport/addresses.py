"""This host's addresses, and which of them leads to another host."""

import contextlib
import ipaddress
import os
import socket
from collections.abc import Iterator

import psutil

Address = tuple[str, int]

INTERFACE_VARIABLE = "GLOO_SOCKET_IFNAME"
LOOPBACK = "127.0.0.1"
# Bridges to containers and virtual machines, which no other host can reach.
_INWARD = ("docker", "br-", "veth", "virbr", "cni", "podman", "vmnet", "vboxnet", "vEthernet")


def parse_address(text: str, default_port: int | None = None) -> Address:
    host, _, port = text.rpartition(":")
    if default_port and (":" not in text or _is_ip(text.strip("[]"))):
        host, port = text, str(default_port)
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise ValueError(f"An address must be HOST:PORT, not {text!r}.")
    return host.strip("[]"), int(port)


def show(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _is_ip(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def is_loopback(ip: str) -> bool:
    return ipaddress.ip_address(ip).is_loopback


def is_public(host: str) -> bool:
    """A name counts as public. It looks nothing up."""
    return not _is_ip(host) or ipaddress.ip_address(host).is_global


def names_loopback(host: str) -> bool:
    """For a name or an address. It looks nothing up."""
    return host.lower() == "localhost" or (_is_ip(host) and is_loopback(host))


def own_end(connection: socket.socket) -> str:
    """A listener for both families shows IPv4 addresses in IPv6's form."""
    return str(connection.getsockname()[0]).removeprefix("::ffff:")


def resolve(host: str) -> list[str]:
    """IPv4 first. Raises OSError for a name that is not known."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except UnicodeError as error:
        raise socket.gaierror(socket.EAI_NONAME, str(error)) from None
    return sorted(dict.fromkeys(str(entry[4][0]) for entry in found), key=lambda ip: ":" in ip)


def family_of(ip: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


def source_for(ip: str) -> str:
    """This host's address on the route to `ip`. Nothing is sent."""
    with socket.socket(family_of(ip), socket.SOCK_DGRAM) as probe:
        probe.connect((ip, 9))
        return own_end(probe)


def is_own(ip: str) -> bool:
    """Whether a connection to `ip` would stay on this machine."""
    with contextlib.suppress(OSError, ValueError):
        return is_loopback(source := source_for(ip)) or source == ip
    return False


def of_the_hostname() -> str:
    """The address that this host's own name resolves to."""
    with contextlib.suppress(OSError):
        return resolve(socket.gethostname())[0]
    return LOOPBACK


def _all() -> Iterator[tuple[str, str]]:
    """(interface, address), IPv4 first."""
    interfaces = psutil.net_if_addrs()
    for family in (socket.AF_INET, socket.AF_INET6):
        for name, entries in interfaces.items():
            ips = (entry.address for entry in entries if entry.family == family)
            yield from ((name, ip) for ip in ips if not ip.lower().startswith("fe80"))


def interface_of(ip: str) -> str | None:
    return next((name for name, each in _all() if each == ip), None)


def outward() -> dict[str, str]:
    """For each interface that other hosts may reach, its first address."""
    states, found = psutil.net_if_stats(), dict[str, str]()
    for name, ip in _all():
        if not is_loopback(ip) and (name not in states or states[name].isup):
            found.setdefault(name, ip)
    return {name: ip for name, ip in found.items() if not name.startswith(_INWARD)} or found


def override(preferred: str = "") -> str | None:
    """The address that GLOO_SOCKET_IFNAME stands for: `preferred`, if that interface has it."""
    if not (name := os.environ.get(INTERFACE_VARIABLE, "").partition(",")[0]):
        return None
    every = list(_all())
    if not (ips := [ip for each, ip in every if each == name]):
        raise OSError(
            f"{INTERFACE_VARIABLE} is {name!r}, and this host has addresses only on "
            f"{', '.join(dict(every))}. Unset it, or name one of those."
        )
    return preferred if preferred in ips else ips[0]
