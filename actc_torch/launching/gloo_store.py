"""Serving torch's own store, at which agents meet under gloo."""

import socket
import sys
from typing import Any

import torch.distributed as dist

from ..cluster.rendezvous import tcp_store
from ..transport import addresses


def serve_store(port: int = 0, is_local: bool = False) -> dist.TCPStore:
    """Start a store on every interface, or on loopback if only this host needs it."""
    options: dict[str, Any] = {}
    try:
        if is_local and sys.platform != "win32":
            listener = socket.create_server((addresses.LOOPBACK, port))
            port, options["master_listen_fd"] = listener.getsockname()[1], listener.detach()
        return tcp_store((addresses.LOOPBACK, port), is_master=True, **options)
    except (RuntimeError, OSError) as error:
        raise ValueError(port_is_taken(port, error)) from None


def port_is_taken(port: int, error: Exception) -> str:
    return f"Cannot listen on port {port}; pick another with --port. ({error})"
