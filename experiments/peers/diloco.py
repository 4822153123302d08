"""DiLoCo (Douillard et al., 2023), as torchft implements it."""

import contextlib
import logging
import math
import os
import socket
from datetime import timedelta

import torch
import torch.distributed as dist

PERIOD = 16  # steps: 3 bits per parameter per step on 4 agents, the nearest to ACTC's bytes
_PATIENCE = timedelta(minutes=10)  # an exchange takes minutes on the race's links


def period_within(bits, agents):
    """The shortest period in which torchft's sends at most so many bits per parameter and step."""
    return math.ceil(2 * (agents - 1) / agents * 32 / bits)


def _address_towards(host):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((host, 1))  # looks up the route, and sends nothing
        return probe.getsockname()[0]


@contextlib.contextmanager
def diloco(model, inner, outer_lr, outer_momentum, period=PERIOD):
    """Every agent is a replica of one process. Heartbeats are rare, to leave the link free."""
    os.environ.setdefault("RUST_LOG", "ERROR")
    import torchft
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    logging.getLogger("torchft").setLevel(logging.ERROR)
    rank, agents, port = dist.get_rank(), dist.get_world_size(), torch.tensor(0)
    first = os.environ["MASTER_ADDR"]
    own = _address_towards(first)
    with contextlib.ExitStack() as stack:
        if rank == 0:
            patience_ms = _PATIENCE // timedelta(milliseconds=1)
            lighthouse = LighthouseServer(f"{first}:0", agents, heartbeat_timeout_ms=patience_ms)
            stack.callback(lighthouse.shutdown)
            port += int(lighthouse.address().rpartition(":")[2])
        dist.broadcast(port, 0)
        store = dist.TCPStore(own, 0, is_master=True, wait_for_workers=False)
        manager = torchft.Manager(
            torchft.ProcessGroupGloo(_PATIENCE), None, None, agents, use_async_quorum=False,
            timeout=_PATIENCE, quorum_timeout=_PATIENCE, heartbeat_interval=timedelta(seconds=10),
            rank=0, world_size=1, store_addr=own, store_port=store.port, hostname=own,
            lighthouse_addr=f"http://{first}:{int(port)}", replica_id=str(rank), init_sync=False,
        )  # fmt: skip
        stack.callback(manager.shutdown, wait=False)
        outer = torch.optim.SGD(model.parameters(), outer_lr, outer_momentum, nesterov=True)
        with DiLoCo(
            manager, [model], inner, outer, period, pin_memory=False, use_bucketization=True
        ):
            yield
        dist.barrier()
