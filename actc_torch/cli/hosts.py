"""The flags by which `actc launch` and `actc doctor` link hosts, and the line that they print."""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from typing import get_args

from ..launching.host import Host
from ..launching.invitation import Invitation
from ..launching.messages import DEFAULT_PORT, Engine
from ..launching.setup import Setup
from ..launching.supervisor import default_engine, say
from ..transport import addresses, secret
from .shared import natural, port, positive, positive_int

_OPEN = (
    "warning: this job is open. Anyone who reaches its port can join it, and its traffic is not "
    "encrypted. Start the first host with --invite, or set ACTC_SECRET on every host."
)
_SIGNED_ONLY = "warning: with --engine gloo, the secret keeps strangers out but encrypts nothing."


def add_arguments(parser: argparse.ArgumentParser, default_wait: int) -> None:
    add = parser.add_argument_group("on the first host").add_argument
    add("--hosts", type=positive_int, metavar="N", help="how many start the job (default 1)")
    add("--invite", action="store_true", help="make a secret, and put it in the line to paste")
    add = parser.add_argument_group("on the others").add_argument
    add("--join", metavar="HOST[:PORT]", help="the first host, or any that is in the job")
    add(
        "--host",
        type=natural,
        metavar="K",
        help="this one's number; 0 is the first (default: by name)",
    )
    add = parser.add_argument_group("on any host").add_argument
    add("--port", type=port, help=f"where it listens; 0 picks one (default {DEFAULT_PORT})")
    add("--address", metavar="HOST", help="for the others to dial (default: each that it has)")
    add("--secret", help="in place of ACTC_SECRET")
    add("--engine", choices=get_args(Engine), help="(default zeromq; gloo under Slurm)")
    add(
        "--wait", type=positive, default=default_wait, metavar="S",
        help=f"seconds to wait for the other hosts (default {default_wait})",
    )  # fmt: skip


def take_secret(arguments: argparse.Namespace) -> Invitation | None:
    """Put the secret of --secret or --invite in the environment, where the agents find it too."""
    if arguments.invite and arguments.join:
        raise ValueError("--invite is for the first host. On this one, paste the line it prints.")
    if arguments.secret == "":
        raise ValueError("--secret is empty. Give the secret that the first host printed.")
    if arguments.secret:
        os.environ["ACTC_SECRET"] = arguments.secret
    if not arguments.invite:
        return None
    arguments.hosts = arguments.hosts or 2
    invitation = Invitation([arguments.command, *arguments.argv])
    os.environ["ACTC_SECRET"] = arguments.secret or invitation.secret()
    return invitation


def make_setup(arguments: argparse.Namespace) -> Setup:
    addresses.override()  # an invalid address override should fail before any waiting
    first = addresses.parse_address(arguments.join, DEFAULT_PORT) if arguments.join else None
    is_joining = first is not None and arguments.host != 0
    if is_joining and arguments.hosts and arguments.host is None:
        raise ValueError("Give --hosts on the first host and --join on the others, not both.")
    if arguments.host and not first:
        raise ValueError(f"--host {arguments.host} needs --join, with the first host's address.")
    if first and not is_joining and not arguments.hosts:
        raise ValueError("--host 0 is the first host, and needs --hosts, their number.")
    hosts = arguments.hosts or 1
    return Setup(
        arguments.engine or default_engine(None if is_joining else hosts),
        arguments.command,
        join=first if is_joining else None,
        port=arguments.port if arguments.port is not None else first[1] if first else DEFAULT_PORT,
        address=arguments.address or "",
        wait=arguments.wait,
        hosts=hosts,
    )


def start_host(arguments: argparse.Namespace, setup: Setup, job_arguments: Sequence[str]) -> Host:
    """The first host prints the command for the others, which ends with `job_arguments`."""
    host = Host(setup, say)
    if host.port and not arguments.join:
        _print_join_command(arguments, host, job_arguments)
    if host.port and setup.command == "launch" and (setup.engine == "gloo" or not secret.is_set()):
        say(_SIGNED_ONLY if secret.is_set() else _OPEN)
    return host


def _print_join_command(
    arguments: argparse.Namespace, host: Host, job_arguments: Sequence[str]
) -> None:
    given = arguments.address or addresses.override()
    interfaces = {"": given} if given else addresses.outward()
    if not interfaces:
        say("This host has no network, so only another terminal on it can join.")
    flags = ["--engine", host.setup.engine] * (host.setup.engine != "zeromq")
    if is_carried := arguments.invite or arguments.secret:
        flags.append(f"--secret={os.environ['ACTC_SECRET']}")
    same = ", with the same ACTC_SECRET" * (secret.is_set() and not is_carried)
    lines = [f"On each other host{same}, run:"]
    quoted = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    for name, ip in (interfaces or {"": addresses.LOOPBACK}).items():
        lines += [f"if it is on the network of {name}:"] * (len(interfaces) > 1)
        words = ["actc", arguments.command, "--join", addresses.show((ip, host.port)), *flags]
        lines.append(f"\n  {quoted([*words, *job_arguments])}\n")
    if host.setup.engine == "zeromq":
        lines.append(f"They must be able to reach TCP port {host.port} of this host.")
    print("\n".join(lines), flush=True)
