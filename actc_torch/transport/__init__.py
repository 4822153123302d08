"""Moving bytes between two agents: connect, send, receive, close.

`base.py` has the interface, and each network engine implements it in a folder of its own. The other
files are for every engine: message frames, addresses, the secret, and control connections.
"""

import functools
import os
from collections.abc import Callable

import torch.distributed as dist

from .base import Endpoint
from .gloo.endpoint import GlooEndpoint
from .zeromq.desk import DESK_VARIABLE, DeskClient
from .zeromq.endpoint import ZeroMQEndpoint
from .zeromq.port import has_launcher
from .zeromq.store import LauncherStore

__all__ = ["has_launcher", "launchers_desk", "launchers_store", "make_endpoint"]


def make_endpoint(agent: int, timeout: float) -> Endpoint:
    """The one place that chooses the network engine: ZeroMQ if the launcher runs a router."""
    return (ZeroMQEndpoint if has_launcher() else GlooEndpoint)(agent, timeout)


def launchers_store(
    prefix: str, seconds: float, patience: Callable[[], float] | None = None
) -> dist.Store:
    """A client of the store that such launchers keep between them."""
    return LauncherStore(prefix, seconds, patience)


def launchers_desk() -> Callable[[], DeskClient] | None:
    """What connects to the desk of the `actc launch` that has started this process, if one has."""
    location = os.environ.get(DESK_VARIABLE)
    return functools.partial(DeskClient, location) if location else None
