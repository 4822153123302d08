"""Serve the store where agents meet under --on-failure continue."""

import argparse
import threading

from ..training.launcher import serve_store
from .shared import natural


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=natural, default=29600, help="0 picks one (default 29600)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.port >= 2**16:
        raise ValueError(f"A port is at most 65535, not {arguments.port}.")
    store = serve_store("127.0.0.1", arguments.port)
    print(f"The store listens on port {store.port} of every interface. Ctrl-C ends it.", flush=True)
    threading.Event().wait()
    return 0
