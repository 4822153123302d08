"""Forward the traffic of hosts that cannot accept a connection. It needs no torch."""

import argparse
import asyncio
import contextlib
import ipaddress
import os
import secrets
import socket
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .protocol import DEFAULT_PORT, SECRET_VARIABLE
from .server import MOST_CONNECTIONS, MOST_STRANGERS, Relay

_OWN_FILES = 32


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--port", type=int, default=DEFAULT_PORT, help=f"0 picks one (default {DEFAULT_PORT})")
    add("--address", metavar="HOST", help="for the hosts to dial (default: this machine's own)")
    add(
        "--rate", type=float, default=1000, metavar="MBIT",
        help="the most that it forwards, in Mbit/s over all hosts (default 1000)",
    )  # fmt: skip


def run(arguments: argparse.Namespace) -> int:
    if not 0.1 <= arguments.rate <= 1e6:
        raise ValueError(f"--rate is in Mbit/s, from 0.1 to 1000000, and not {arguments.rate:g}.")
    given = os.environ.get(SECRET_VARIABLE)
    secret, most = given or _kept_secret(), _most_connections()
    with _listen(arguments.port, arguments.address) as listener:
        port, host = listener.getsockname()[1], arguments.address or _own_address()
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        setting = "" if given else f"{SECRET_VARIABLE}={secret} "
        _say(
            f"On the job's first host{f', with the same {SECRET_VARIABLE}' * bool(given)}, "
            "begin the command with:\n\n"
            f"  {setting}actc launch --relay {address}\n\n"
            f"The hosts must be able to reach TCP port {port} of this machine. The relay forwards "
            f"at most {arguments.rate:g} Mbit/s, on {most:,} connections. Ctrl-C ends it."
        )
        asyncio.run(Relay(secret, round(arguments.rate * 125_000), _say, most).serve(listener))
    return 0


def main(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("actc relay", description=__doc__, allow_abbrev=False)
    add_arguments(parser)
    try:
        return run(parser.parse_args(argv))
    except (ValueError, OSError) as error:
        sys.stderr.write(f"actc relay: error: {error}\n")
        return 1
    except KeyboardInterrupt:
        return 130


def _say(text: str) -> None:
    with contextlib.suppress(OSError):  # a full disk or a closed terminal must not end the jobs
        print(text, flush=True)


def _kept_secret() -> str:
    """It stays the same, so that jobs outlive a restart of the relay."""
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "actc", "relay-secret")
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
                file.write(f"{secrets.token_hex(16)}\n")  # only its owner can read such a file
            Path(file.name).replace(path)
        if secret := path.read_text().strip():
            return secret
        raise ValueError(f"{path} is empty. Delete it, and the relay makes a new secret.")
    except OSError as error:
        raise ValueError(
            f"The relay cannot keep its secret in {path} ({error.strerror}). Set {SECRET_VARIABLE} "
            "to a long random text."
        ) from None


def _most_connections() -> int:
    """After raising the limit of open files as far as that is needed and allowed."""
    if sys.platform == "win32":
        return MOST_CONNECTIONS
    import resource

    others = MOST_STRANGERS + _OWN_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MOST_CONNECTIONS + others
    wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    if wanted < 2 * others:
        raise ValueError(f"The relay may open only {wanted} files. Raise that with `ulimit -n`.")
    return wanted - others


def _listen(port: int, address: str | None) -> socket.socket:
    """At every address of this machine, unless the hosts are to dial loopback."""
    try:
        if address in ("localhost", "127.0.0.1"):
            return socket.create_server(("127.0.0.1", port), backlog=1024)
        has_both = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if has_both else socket.AF_INET
        return socket.create_server(
            ("", port), family=family, backlog=1024, dualstack_ipv6=has_both
        )
    except (OSError, OverflowError) as error:
        problem = f"Cannot listen on port {port}; pick another with --port. ({error})"
        raise ValueError(problem) from None


def _own_address() -> str:
    """That on the default route. Connecting a datagram socket sends nothing."""
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect(("192.0.2.1", 9))
        if not ipaddress.ip_address(own := probe.getsockname()[0]).is_global:
            _say(f"{own} is a private address. If this machine has a public one, give --address.")
        return str(own)
    raise ValueError("This machine has no default route. Give its address with --address.")
