"""The flags by which `actc launch` and `actc doctor` link hosts, and the line that they print."""

import argparse
import os
from collections.abc import Sequence
from typing import get_args

from actc_relay import protocol as relay_protocol

from ..launching.host import Host
from ..launching.messages import DEFAULT_PORT, LONGEST_NAME, Engine, plain_name
from ..launching.setup import Setup
from ..launching.supervisor import default_engine, say
from ..transport import addresses, secret
from . import secrecy
from .secrecy import Secrecy
from .shared import add_insecure, natural, port, positive, positive_int

_SIGNED_ONLY = "warning: with --engine gloo, the secret keeps strangers out but encrypts nothing."
_LOCAL = "This job keeps to loopback. To keep this machine's other users out too, add --invite."
_PRIVATE = (
    " It has only a private address, which hosts on the internet cannot reach. For them, add "
    "--open-port, or use --relay with `actc relay` on a machine that has a public one."
)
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
    add("--name", type=_name, help="by which the others know this host (default: the machine's)")
    add("--open-port", action="store_true", help="ask the home router to forward the port")
    add("--relay", metavar="HOST[:PORT]", help="of `actc relay`; without --hosts, join a job there")
    add("--port", type=port, help=f"where it listens; 0 picks one (default {DEFAULT_PORT})")
    add("--address", metavar="HOST", help="for the others to dial (default: each that it has)")
    add("--secret", help="in place of ACTC_SECRET; this machine's other users can see it")
    add_insecure(anywhere)
    add("--engine", choices=get_args(Engine), help="(default zeromq; gloo under Slurm)")
    add(
        "--wait", type=positive, default=default_wait, metavar="S",
        help=f"seconds to wait for the other hosts (default {default_wait})",
    )  # fmt: skip


def _name(text: str) -> str:
    if text != plain_name(text):
        raise argparse.ArgumentTypeError(f"expected 1 to {LONGEST_NAME} visible characters")
    return text


def make_setup(arguments: argparse.Namespace) -> tuple[Setup, Secrecy]:
    addresses.override()  # an invalid address override should fail before any waiting
    first = addresses.parse_address(arguments.join, DEFAULT_PORT) if arguments.join else None
    is_joining = first is not None and arguments.host != 0
    if is_joining and arguments.hosts and arguments.host is None:
        raise ValueError("Give --hosts on the first host and --join on the others, not both.")
    relay = arguments.relay and addresses.parse_address(
        arguments.relay, relay_protocol.DEFAULT_PORT
    )
    joins_at_the_relay = bool(relay and not (first or arguments.hosts or arguments.invite))
    if arguments.host and not (first or joins_at_the_relay):
        raise ValueError(f"--host {arguments.host} needs --join, with the first host's address.")
    if first and not is_joining and not arguments.hosts:
        raise ValueError("--host 0 is the first host, and needs --hosts, their number.")
    hosts = arguments.hosts or (2 if arguments.invite else 1)
    is_first_on_loopback = first and not is_joining and addresses.names_loopback(first[0])
    setup = Setup(
        arguments.engine or ("zeromq" if relay else default_engine(None if is_joining else hosts)),
        arguments.command,
        join=first if is_joining else None,
        port=arguments.port if arguments.port is not None else first[1] if first else DEFAULT_PORT,
        address=arguments.address or (first[0] if first and is_first_on_loopback else ""),
        wait=arguments.wait,
        hosts=hosts,
        opens_port=arguments.open_port,
        relay=relay,
        relay_secret=os.environ.get(relay_protocol.SECRET_VARIABLE, ""),
        joins_at_the_relay=joins_at_the_relay,
    )
    setup.name = plain_name(arguments.name or setup.name)
    _check_ways_in(setup)
    found = _find_secret(arguments, setup)
    setup.secret, setup.key = found.secret, secret.key_of(found.secret)
    if relay and found.secret in ("", setup.relay_secret):
        raise ValueError(
            "The relay could read this job's traffic. Give the job a secret that is not the "
            "relay's: drop --insecure, and paste the whole line that the first host prints."
        )
    return setup, found


def _check_ways_in(setup: Setup) -> None:
    if not (flag := "--open-port" if setup.opens_port else "--relay" if setup.relay else ""):
        return
    if setup.engine == "gloo" and not setup.is_alone:
        raise ValueError(f"{flag} serves one port, and gloo needs all. Drop --engine gloo.")
    if setup.is_alone:
        raise ValueError(f"{flag} is for a job on several hosts. Give their number with --hosts.")
    if setup.opens_port and (setup.address or setup.is_local):
        raise ValueError("--open-port finds this host's public address. Drop --address.")
    if setup.relay and not setup.relay_secret:
        raise ValueError(
            f"--relay needs the relay's secret in {relay_protocol.SECRET_VARIABLE}. Begin the "
            "command as `actc relay` has printed it."
        )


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
    if setup.is_first and not is_in_a_batch:
        return secrecy.find_or_make(arguments, is_needed=not setup.is_local)
    if not ((given := secret.given()) or setup.is_local or secrecy.is_insecure(arguments)):
        first = " If this is the first host, give --hosts." * setup.joins_at_the_relay
        raise ValueError(_NO_SECRET + first)
    return Secrecy(given)


def start_host(
    arguments: argparse.Namespace, setup: Setup, found: Secrecy, job_arguments: Sequence[str]
) -> Host:
    """The first host prints the command for the others, which ends with `job_arguments`."""
    host = Host(setup, say)
    if setup.is_alone:
        return host
    if (setup.is_first and not arguments.join) or found.invitation:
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

    joined = arguments.join and addresses.parse_address(arguments.join, DEFAULT_PORT)[0]
    ips = secrecy.addresses_to_print(setup.address or joined or addresses.override())
    ways = {where: ["--join", addresses.show((ip, host.port))] for where, ip in ips.items()}
    remark, variables = (
        f"The other hosts must be able to reach TCP port {host.port} of this one.",
        {},
    )
    if setup.relay:
        ways, remark = {"": ["--relay", addresses.show(setup.relay)]}, "No host needs an open port."
        variables = {relay_protocol.SECRET_VARIABLE: setup.relay_secret}
    elif host.mapping:
        public = host.mapping.address
        ways = {"anywhere on the internet": ["--join", addresses.show(public)]} | ways
        remark = f"The router forwards its TCP port {public[1]} to this host, until the job ends."
    elif not (setup.is_local or setup.address or any(map(addresses.is_public, ips.values()))):
        remark += _PRIVATE
    commands = {k: ["actc", setup.command, *way, *flags, *job_arguments] for k, way in ways.items()}
    text = secrecy.instructions(found, commands, variables)
    if setup.engine == "zeromq":
        text += f"\n{remark}"
    print(text, flush=True)
