"""Serve the agents' key-value store on its own, so that a run can outlive any of its hosts."""

import argparse
import time

from ..launching.gloo_store import serve_store
from ..launching.messages import DEFAULT_PORT
from .shared import natural


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = f"0 picks one (default {DEFAULT_PORT})"
    parser.add_argument("--port", type=natural, default=DEFAULT_PORT, help=text)


def run(arguments: argparse.Namespace) -> int:
    if arguments.port >= 2**16:
        raise ValueError(f"A port is at most 65535, not {arguments.port}.")
    store = serve_store(arguments.port)
    print(f"The store listens on port {store.port} of every interface. Ctrl-C ends it.", flush=True)
    while True:
        time.sleep(3600)  # on Windows, Ctrl-C does not end a wait for a lock
