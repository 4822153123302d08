"""DiLoCo (Douillard et al., 2023): torchft's on loopback, and a plain one for any link."""

import contextlib
import logging
import math

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector, vector_to_parameters

PERIOD = 16  # steps: 3 bits per parameter per step on 4 agents, the nearest to ACTC's bytes


def period_within(bits, agents):
    """The shortest period in which torchft's sends at most so many bits per parameter and step."""
    return math.ceil(2 * (agents - 1) / agents * 32 / bits)


@contextlib.contextmanager
def diloco(model, inner, outer_lr, outer_momentum, period=PERIOD):
    """torchft's, with every agent as a replica of one process."""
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
        with DiLoCo(manager, [model], inner, outer, period, pin_memory=False):
            yield
        dist.barrier()


class PlainDiLoCo:
    """It sends half precision, and spends no round trips on a quorum as torchft's does."""

    def __init__(self, model, period, outer_lr, outer_momentum):
        self._parameters, self._period = list(model.parameters()), period
        self._shared = parameters_to_vector(self._parameters).detach()
        self._outer = torch.optim.SGD([self._shared], outer_lr, outer_momentum, nesterov=True)

    @torch.no_grad()
    def after_step(self, steps):
        if steps % self._period:
            return
        change = (self._shared - parameters_to_vector(self._parameters)).half()
        dist.all_reduce(change)
        self._shared.grad = change.float() / dist.get_world_size()
        self._outer.step()
        vector_to_parameters(self._shared.clone(), self._parameters)
