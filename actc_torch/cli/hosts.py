"""The flags by which `actc launch` and `actc doctor` link hosts, and the line that they print."""

import argparse
import os
from collections.abc import Sequence
from typing import get_args

from ..launching.host import Host
from ..launching.messages import DEFAULT_PORT, Engine
from ..launching.setup import Setup
from ..launching.supervisor import default_engine, say
from ..transport import addresses, secret
from . import secrecy
from .secrecy import Secrecy
from .shared import add_insecure, natural, port, positive, positive_int

_SIGNED_ONLY = "warning: with --engine gloo, the secret keeps strangers out but encrypts nothing."
_LOCAL = "This job keeps to loopback. To keep this machine's other users out too, add --invite."
_NO_SECRET = (
    "This host has no secret, so anyone who reaches its port could join the job and take the "
    "model. Paste the whole line that the first host printed, or set ACTC_SECRET to the same long "
    "random text on every host. To run an open job, add --insecure on every host."
)


def add_arguments(parser: argparse.ArgumentParser, default_wait: int) -> None:
    add = parser.add_argument_group("on the first host").add_argument
    add("--hosts", type=positive_int, metavar="N", help="how many start the job (default 1)")
    add("--invite", action="store_true", help="make a new secret; --hosts is then 2 by default")
    add = parser.add_argument_group("on the others").add_argument
    add("--join", metavar="HOST[:PORT]", help="the first host, or any that is in the job")
    add(
        "--host",
        type=natural,
        metavar="K",
        help="this one's number; 0 is the first (default: by name)",
    )
    add = (anywhere := parser.add_argument_group("on any host")).add_argument
    add("--port", type=port, help=f"where it listens; 0 picks one (default {DEFAULT_PORT})")
    add("--address", metavar="HOST", help="for the others to dial (default: each that it has)")
    add("--secret", help="in place of ACTC_SECRET; this machine's other users can see it")
    add_insecure(anywhere)
    add("--engine", choices=get_args(Engine), help="(default zeromq; gloo under Slurm)")
    add(
        "--wait", type=positive, default=default_wait, metavar="S",
        help=f"seconds to wait for the other hosts (default {default_wait})",
    )  # fmt: skip


def make_setup(arguments: argparse.Namespace) -> tuple[Setup, Secrecy]:
    addresses.override()  # an invalid address override should fail before any waiting
    first = addresses.parse_address(arguments.join, DEFAULT_PORT) if arguments.join else None
    is_joining = first is not None and arguments.host != 0
    if is_joining and arguments.hosts and arguments.host is None:
        raise ValueError("Give --hosts on the first host and --join on the others, not both.")
    if arguments.host and not first:
        raise ValueError(f"--host {arguments.host} needs --join, with the first host's address.")
    if first and not is_joining and not arguments.hosts:
        raise ValueError("--host 0 is the first host, and needs --hosts, their number.")
    hosts = arguments.hosts or (2 if arguments.invite else 1)
    is_first_on_loopback = first and not is_joining and addresses.names_loopback(first[0])
    setup = Setup(
        arguments.engine or default_engine(None if is_joining else hosts),
        arguments.command,
        join=first if is_joining else None,
        port=arguments.port if arguments.port is not None else first[1] if first else DEFAULT_PORT,
        address=arguments.address or (first[0] if first and is_first_on_loopback else ""),
        wait=arguments.wait,
        hosts=hosts,
    )
    found = _find_secret(arguments, setup)
    setup.secret, setup.key = found.secret, secret.key_of(found.secret)
    return setup, found


def _find_secret(arguments: argparse.Namespace, setup: Setup) -> Secrecy:
    """The first host makes one if it needs one. Another host must have been given it."""
    if arguments.invite and arguments.join:
        raise ValueError("--invite is for the first host. On this one, paste the line it prints.")
    if arguments.secret == "":
        raise ValueError("--secret is empty. Give the secret that the first host printed.")
    if arguments.secret:
        return Secrecy(arguments.secret, is_printed=True)
    if arguments.invite:
        return secrecy.invite(arguments)
    is_in_a_batch = arguments.join and "SLURM_JOB_ID" in os.environ  # nobody would paste a line
    if not (setup.join or is_in_a_batch):
        return secrecy.find_or_make(arguments, is_needed=not setup.is_local)
    if not ((given := secret.given()) or setup.is_local or secrecy.is_insecure(arguments)):
        raise ValueError(_NO_SECRET)
    return Secrecy(given)


def start_host(
    arguments: argparse.Namespace, setup: Setup, found: Secrecy, job_arguments: Sequence[str]
) -> Host:
    """The first host prints the command for the others, which ends with `job_arguments`."""
    host = Host(setup, say)
    if setup.is_alone:
        return host
    if not arguments.join or found.invitation:
        _print_join_command(arguments, host, found, job_arguments)
    if setup.command != "launch":
        return host
    if not (found.secret or setup.is_local):
        say(secrecy.OPEN)
    elif not (found.secret or arguments.join):
        say(_LOCAL)
    elif setup.engine == "gloo" and not setup.is_local:
        say(_SIGNED_ONLY)
    return host


def _print_join_command(
    arguments: argparse.Namespace, host: Host, found: Secrecy, job_arguments: Sequence[str]
) -> None:
    setup = host.setup
    flags = ["--engine", setup.engine] * (setup.engine != "zeromq")
    flags += ["--insecure"] * (not found.secret and not setup.is_local)

    def command(ip: str) -> list[str]:
        address = addresses.show((ip, host.port))
        return ["actc", setup.command, "--join", address, *flags, *job_arguments]

    joined = arguments.join and addresses.parse_address(arguments.join, DEFAULT_PORT)[0]
    text = secrecy.instructions(found, setup.address or joined or addresses.override(), command)
    if setup.engine == "zeromq":
        text += f"\nThe other hosts must be able to reach TCP port {host.port} of this one."
    print(text, flush=True)
