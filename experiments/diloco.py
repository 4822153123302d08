"""torchft's DiLoCo, with every agent as a replica of one process, on loopback."""

import contextlib
import logging

import torch
import torch.distributed as dist

PERIOD = 16  # steps: 3 bits per parameter per step on 4 agents, the nearest to ACTC's bytes


@contextlib.contextmanager
def diloco(model, inner, outer_lr, outer_momentum):
    import torchft
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    logging.getLogger("torchft").setLevel(logging.ERROR)
    rank, agents, port = dist.get_rank(), dist.get_world_size(), torch.tensor(0)
    with contextlib.ExitStack() as stack:
        if rank == 0:
            lighthouse = LighthouseServer("127.0.0.1:0", agents, heartbeat_timeout_ms=60_000)
            stack.callback(lighthouse.shutdown)
            port += int(lighthouse.address().rpartition(":")[2])
        dist.broadcast(port, 0)
        store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        manager = torchft.Manager(
            torchft.ProcessGroupGloo(), None, None, agents, use_async_quorum=False, rank=0,
            world_size=1, store_addr="127.0.0.1", store_port=store.port, hostname="127.0.0.1",
            lighthouse_addr=f"http://127.0.0.1:{int(port)}", replica_id=str(rank), init_sync=False,
        )  # fmt: skip
        stack.callback(manager.shutdown, wait=False)
        outer = torch.optim.SGD(model.parameters(), outer_lr, outer_momentum, nesterov=True)
        with DiLoCo(manager, [model], inner, outer, PERIOD, pin_memory=False):
            yield
        dist.barrier()
