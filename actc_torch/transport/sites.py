"""Finding out who we are and where the agents meet."""

import atexit
import itertools
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ..errors import PeerError

_runs: defaultdict[str, Iterator[int]] = defaultdict(itertools.count)


@dataclass
class Site:
    agent: int
    agents: int
    store: dist.Store | None = None  # the launcher's
    address: tuple[str, int] | None = None  # of a TCP store
    prefix: str = "actc"
    owes_default_group: bool = False

    @property
    def attempt(self) -> str:
        return os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")

    def open_store(self, seconds: float, private: bool = True) -> dist.Store:
        """A client serves one call at a time, so each thread needs a `private` one."""
        store = self.store
        if self.address is not None and (private or store is None):
            timeout = timedelta(seconds=seconds)
            store = dist.TCPStore(*self.address, timeout=timeout, wait_for_workers=False)
        assert store is not None
        return dist.PrefixStore(self.prefix, store)

    def start_default_group(self, token: str) -> None:
        """Give the user's code the default group that it expects under torchrun."""
        if not self.owes_default_group or dist.is_initialized():
            return
        nccl = torch.cuda.is_available() and dist.is_nccl_available()
        assert self.store is not None
        store = dist.PrefixStore(f"actc-default/{token}", self.store)  # no earlier attempt's keys
        backend = "cpu:gloo,cuda:nccl" if nccl else "gloo"
        dist.init_process_group(backend, store=store, rank=self.agent, world_size=self.agents)
        atexit.register(_end_default_group)


def _end_default_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def identity(ranks: Sequence[int] | None = None) -> tuple[int, int]:
    """(agent, agent count) among these ranks or all, found with no communication."""
    if "ACTC_STORE" in os.environ and "ACTC_AGENT" in os.environ:
        return _from_environment("ACTC_AGENT", "ACTC_AGENTS")
    if dist.is_available() and dist.is_initialized():
        ranks = ranks or range(dist.get_world_size())
        return ranks.index(dist.get_rank()), len(ranks)
    if "RANK" in os.environ or int(os.environ.get("WORLD_SIZE", "1")) > 1:
        return _from_environment("RANK", "WORLD_SIZE")
    return 0, 1


def find_site(ranks: Sequence[int] | None, timeout: float) -> Site:
    site = Site(*identity(ranks))
    if "ACTC_STORE" in os.environ:
        if ranks is not None:
            raise ValueError(
                "Process groups cannot be used with ACTC_STORE. Leave out one or the other."
            )
        site.address = parse_address(os.environ["ACTC_STORE"])
    elif dist.is_available() and dist.is_initialized():
        site.prefix += f"/{list(ranks or range(site.agents))}"
        site.store = _innermost(dist.distributed_c10d._get_default_store())
    elif site.agents > 1 or {"RANK", "MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        site.store, site.owes_default_group = _launchers_store(timeout), True
        site.prefix += f"/{list(range(site.agents))}"
    if isinstance(site.store, dist.TCPStore):
        site.address = site.store.host, site.store.port
    site.prefix += f"/{next(_runs[site.prefix])}"  # a process may build several optimizers
    return site


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise ValueError(f"The store's address must be HOST:PORT, not {text!r}.")
    return host.strip("[]"), int(port)


def _from_environment(index: str, count: str) -> tuple[int, int]:
    agent, agents = os.environ.get(index, ""), os.environ.get(count, "")
    if not (agent.isdecimal() and agents.isdecimal() and int(agent) < int(agents)):
        raise ValueError(
            f"{index}={agent!r} and {count}={agents!r} do not name an agent. Set both, with "
            f"0 <= {index} < {count}, or unset both to run alone."
        )
    return int(agent), int(agents)


def _launchers_store(timeout: float) -> dist.Store:
    try:
        return next(dist.rendezvous("env://", timeout=timedelta(seconds=timeout)))[0]
    except RuntimeError as error:
        address = f"{os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')}"
        raise PeerError(
            f"The agents did not all meet at {address} within {timeout:g} s. Check that every "
            "agent was started and can reach that address, or raise timeout."
        ) from error


def _innermost(store: Any) -> dist.Store:
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    return store
