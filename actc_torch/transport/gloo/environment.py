"""Setting up the gloo groups that torch.distributed makes for the user's own collective calls."""

import atexit
import contextlib
import os
from collections.abc import MutableMapping

import torch
import torch.distributed as dist

from .. import addresses
from ..addresses import INTERFACE_VARIABLE
from . import groups

_MOST_FULLY_CONNECTED = 8  # processes


def start_default_group(
    store: dist.Store, rank: int, world_size: int, remote_host: str | None
) -> None:
    """Initialise torch.distributed, on the interface that leads to `remote_host`, or loopback."""
    use_interface_of(addresses.source_for(remote_host or addresses.LOOPBACK), os.environ)
    connect_lazily(world_size, os.environ)
    nccl = torch.cuda.is_available() and dist.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if nccl else "gloo"
    dist.init_process_group(backend, store=store, rank=rank, world_size=world_size)
    atexit.register(end_default_group)


def end_default_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def connect_lazily(processes: int, environment: MutableMapping[str, str]) -> None:
    """Keep the groups that torch makes from connecting every pair, where it can and it matters."""
    if processes > _MOST_FULLY_CONNECTED and groups.has_tcp_transport():
        environment.setdefault("TORCH_GLOO_LAZY_INIT", "1")


def use_interface_of(ip: str, environment: MutableMapping[str, str]) -> None:
    """Have the groups that torch makes use `ip`, unless the user has chosen an interface."""
    if not environment.get(INTERFACE_VARIABLE) and (name := addresses.interface_of(ip)):
        environment[INTERFACE_VARIABLE] = name
    # By itself NCCL takes the first interface that is not loopback or a bridge, and so no VPN's.
    if names := environment.get(INTERFACE_VARIABLE):
        environment.setdefault("NCCL_SOCKET_IFNAME", f"={names}")


def keep_to_loopback(environment: MutableMapping[str, str]) -> None:
    """For groups within one host. Any interface that the user has chosen is for other jobs."""
    for name in (INTERFACE_VARIABLE, "NCCL_SOCKET_IFNAME"):
        environment.pop(name, None)
    use_interface_of(addresses.LOOPBACK, environment)


def choose_interface_under_torchrun() -> None:
    """Mend a script's own init_process_group where it would fail: on several hosts, with a
    hostname that resolves to loopback."""
    world, local = os.environ.get("WORLD_SIZE"), os.environ.get("LOCAL_WORLD_SIZE")
    first_host = os.environ.get("MASTER_ADDR")
    if not (world and local and first_host) or world == local or os.environ.get(INTERFACE_VARIABLE):
        return
    with contextlib.suppress(OSError):
        if addresses.is_loopback(addresses.of_the_hostname()):
            source = addresses.source_for(addresses.resolve(first_host)[0])
            # The first host may know itself by that very name. Then only one choice is no guess.
            is_unclear = addresses.is_loopback(source)
            choices = list(addresses.outward().values()) if is_unclear else [source]
            if len(choices) == 1:
                use_interface_of(choices[0], os.environ)
