"""The flags, and the launch server or client, by which `actc launch` and `doctor` link hosts."""

import argparse
import shlex
import subprocess
import sys
from collections.abc import Sequence

from ..launching.client import LaunchClient
from ..launching.messages import DEFAULT_PORT
from ..launching.server import LaunchServer
from ..launching.supervisor import say
from ..transport import addresses, secret
from .shared import natural, port, positive, positive_int


def add_arguments(parser: argparse.ArgumentParser, default_wait: int) -> None:
    add = parser.add_argument_group("on the first host").add_argument
    add("--hosts", type=positive_int, metavar="N", help="how many take part (default 1)")
    add("--port", type=port, help=f"where the others join; 0 picks one (default {DEFAULT_PORT})")
    add("--address", metavar="HOST", help="to print for the others (default: each that it has)")
    add = parser.add_argument_group("on the others").add_argument
    add("--join", metavar="HOST[:PORT]", help="the first host")
    add(
        "--host",
        type=natural,
        metavar="K",
        help="this one's number; 0 is the first (default: by name)",
    )
    parser.add_argument(
        "--wait", type=positive, default=default_wait, metavar="S",
        help=f"seconds to wait for the other hosts (default {default_wait})",
    )  # fmt: skip


def start_or_join(
    arguments: argparse.Namespace,
    job_arguments: Sequence[str],
    restarts: int = 0,
    allow_missing_hosts: bool = False,
) -> LaunchServer | LaunchClient:
    """Start the launch server on the first host, or make a launch client on any other.

    The first host prints the command that the others should run, which ends with `job_arguments`.
    With `allow_missing_hosts`, the server goes ahead after --wait seconds with the hosts that
    joined.
    """
    addresses.override()  # an invalid address override should fail before any waiting
    first = addresses.parse_address(arguments.join, DEFAULT_PORT) if arguments.join else None
    if first and arguments.host != 0:
        if arguments.hosts and arguments.host is None:
            raise ValueError("Give --hosts on the first host and --join on the others, not both.")
        return LaunchClient(first, arguments.wait, say)
    if arguments.host:
        raise ValueError(f"--host {arguments.host} needs --join, with the first host's address.")
    if first and not arguments.hosts:
        raise ValueError("--host 0 is the first host, and needs --hosts, their number.")
    chosen = arguments.port if arguments.port is not None else first[1] if first else DEFAULT_PORT
    server = LaunchServer(
        arguments.hosts or 1, chosen, restarts, arguments.wait, say, allow_missing_hosts
    )
    if server.port and not first:
        _print_join_command(arguments, server.port, job_arguments)
    return server


def _print_join_command(
    arguments: argparse.Namespace, port: int, job_arguments: Sequence[str]
) -> None:
    given = arguments.address or addresses.override()
    interfaces = {"": given} if given else addresses.outward()
    if not interfaces:
        say("This host has no network, so only another terminal on it can join.")
    same = ", with the same ACTC_SECRET" * secret.is_set()
    lines = [f"On each other host{same}, run:"]
    quoted = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    for name, ip in (interfaces or {"": addresses.LOOPBACK}).items():
        lines += [f"if it is on the network of {name}:"] * (len(interfaces) > 1)
        words = ["actc", arguments.command, "--join", addresses.show((ip, port)), *job_arguments]
        lines.append(f"\n  {quoted(words)}\n")
    if not secret.is_set():
        lines.append("Anyone who reaches this host can join. Set ACTC_SECRET to prevent that.")
    print("\n".join(lines), flush=True)
