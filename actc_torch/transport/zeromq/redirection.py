"""Making a script's own `init_process_group` work under a launcher that has a router.

torch's rendezvous gets the launcher's store. A group that spans hosts gets the backend "actc",
whichever the script names. A group within one host keeps its backend, such as NCCL.
"""

import atexit
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any
from urllib.parse import parse_qs, urlparse

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d

from ..gloo.environment import end_default_group
from .backend import NAME, ProcessGroupACTC
from .port import has_launcher
from .store import LauncherStore

#: Set for an agent that starts when the job is already running.
LATE_VARIABLE = "ACTC_IS_LATE"

_stores: list[LauncherStore] = []  # torch keeps only the C++ half of each alive


def install() -> None:
    """It does nothing unless such a launcher has started this process."""
    if has_launcher() and dist.is_available():
        _install()


@functools.cache
def _install() -> None:
    dist.Backend.register_backend(NAME, _make_group, devices=["cpu", "cuda"])
    # torch has no public way to replace a rendezvous, or to choose a backend for each group.
    handlers = sys.modules["torch.distributed.rendezvous"]._rendezvous_handlers
    for scheme in ("env", "tcp"):
        handlers[scheme] = functools.partial(_rendezvous, handlers[scheme])
    make = distributed_c10d._new_process_group_helper
    distributed_c10d._new_process_group_helper = _choosing_backends(make)


def _make_group(store: dist.Store, rank: int, size: int, timeout: timedelta) -> ProcessGroupACTC:
    return ProcessGroupACTC(store, rank, size, timeout, bool(os.environ.get(LATE_VARIABLE)))


def _rendezvous(
    usual: Callable[..., Any], url: str, timeout: timedelta = dist.default_pg_timeout, **rest: Any
) -> Iterator[tuple[dist.Store, int, int]]:
    parsed = urlparse(url)
    if parsed.scheme == "tcp" and str(parsed.port) != os.environ.get("MASTER_PORT"):
        yield from usual(url, timeout=timeout, **rest)  # the script has a store of its own
        return
    given = parse_qs(parsed.query)
    rank, size = (int(given.get(n, [os.environ[n.upper()]])[0]) for n in ("rank", "world_size"))
    _stores.append(LauncherStore(f"torch/{len(_stores)}", timeout.total_seconds()))
    yield _stores[-1], rank, size


def _is_within_this_host(ranks: Sequence[int]) -> bool:
    first = int(os.environ.get("RANK", 0)) - int(os.environ.get("LOCAL_RANK", 0))
    return all(0 <= rank - first < int(os.environ.get("LOCAL_WORLD_SIZE", 1)) for rank in ranks)


def _choosing_backends(make: Callable[..., Any]) -> Callable[..., Any]:
    named = NAME  # by the script, for the default group

    @functools.wraps(make)
    def make_with_our_choice(*args: Any, **kwargs: Any) -> Any:
        nonlocal named
        given = inspect.signature(make).bind(*args, **kwargs).arguments
        if not (ranks := given["global_ranks_in_group"]):
            named, ranks = given["backend"], range(given["group_size"])
        wanted = named if given["backend"] == NAME else given["backend"]
        # On Windows, some versions of torch have no gloo that works.
        is_native = wanted != NAME and sys.platform != "win32" and _is_within_this_host(ranks)
        if is_native:
            return make(**given | {"backend": wanted})
        dropped = {name: None for name in ("backend_options", "device_id") if name in given}
        return make(**given | dropped | {"backend": dist.Backend(NAME)})

    return make_with_our_choice


def start_default_group(store: dist.Store, rank: int, world_size: int) -> None:
    """Initialise torch.distributed, when all agents start together."""
    install()
    os.environ.pop(LATE_VARIABLE, None)
    nccl = torch.cuda.is_available() and dist.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if nccl else "gloo"
    dist.init_process_group(backend, store=store, rank=rank, world_size=world_size)
    atexit.register(end_default_group)
