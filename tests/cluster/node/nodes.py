"""Two nodes of two processes, with DDP or FSDP2 within each."""

import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

PROCESSES, WAYS = 4, ["DDP", "FSDP2"]


def two_nodes():
    dist.init_process_group("gloo")
    return init_device_mesh("cpu", (2, 2), mesh_dim_names=("nodes", "devices"))


def within_nodes(model, way, mesh):
    if way == "DDP":
        return DistributedDataParallel(model, process_group=mesh.get_group("devices"))
    for part in [
        *getattr(model, "blocks", model[:1] if isinstance(model, nn.Sequential) else []),
        model,
    ]:
        fully_shard(part, mesh=mesh["devices"])
    return model
