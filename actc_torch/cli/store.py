"""Serve the agents' key-value store on its own, so that a run can outlive any of its hosts."""

import argparse
import time

from .._utils.streams import forgiving_a_full_disk
from ..launching.messages import DEFAULT_PORT
from ..launching.store import GlooStore
from ..launching.supervisor import say
from ..transport import addresses, secret
from . import secrecy, shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = f"0 picks one (default {DEFAULT_PORT})"
    parser.add_argument("--port", type=shared.natural, default=DEFAULT_PORT, help=text)
    shared.add_insecure(parser)


@forgiving_a_full_disk()
def run(arguments: argparse.Namespace) -> int:
    if arguments.port >= 2**16:
        raise ValueError(f"A port is at most 65535, not {arguments.port}.")
    found = secrecy.find_or_make(arguments, is_needed=True)
    store = GlooStore(port=arguments.port, key=secret.key_of(found.secret))

    def command(ip: str) -> list[str]:
        words = ["actc", "train", "--store", addresses.show((ip, store.port))]
        return [*words, *["--insecure"] * (not found.secret), "--agents", "N", "--agent", "K"]

    if not found.secret:
        say(secrecy.OPEN)
    ips = secrecy.addresses_to_print(addresses.override())
    print(secrecy.instructions(found, {where: command(ip) for where, ip in ips.items()}))
    print("N is the number of agents, and K is that host's own, from 0.")
    print(f"The store listens on port {store.port} of every interface. Ctrl-C ends it.", flush=True)
    while True:
        time.sleep(3600)  # on Windows, Ctrl-C does not end a wait for a lock
