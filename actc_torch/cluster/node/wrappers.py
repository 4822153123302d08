"""Finding the wrappers that make a model distributed within a node: DDP, FSDP and their kin."""

import gc
import sys
from collections.abc import Iterable
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

# Marks on the parameters of libraries that shard them and do not say over which processes.
_SHARDERS = {"ds_id": "DeepSpeed's ZeRO-3", "_is_sharded": "FairScale's FSDP"}


def ranks_of(group: dist.ProcessGroup | None) -> list[int]:
    return dist.get_process_group_ranks(group or dist.group.WORLD)


def _instances(kind: type) -> list[Any]:
    """A parameter does not know its wrapper, so look for one. It takes a tenth of a second."""
    if not (dist.is_available() and dist.is_initialized()):
        return []
    kinds, unvisited = {kind}, [kind]
    while unvisited:
        found: list[type] = unvisited.pop().__subclasses__()
        kinds.update(found)
        unvisited += found
    # An instance refers to its class. A list of all objects would hold the tuples that other
    # threads are building, and those threads would then raise SystemError.
    return [candidate for candidate in gc.get_referrers(*kinds) if type(candidate) in kinds]


def _holding(kind: type, tensors: Iterable[Tensor]) -> list[Any]:
    wanted = set(map(id, tensors))
    whole = (each for each in _instances(kind) if "_modules" in vars(each))
    return [each for each in whole if any(id(p) in wanted for p in each.parameters())]


def ddp_group(tensors: Iterable[Tensor]) -> dist.ProcessGroup | None:
    """The group over which DDP averages the gradients of these parameters, if it does."""
    wrappers = _holding(nn.parallel.DistributedDataParallel, tensors)
    return next((each.process_group for each in wrappers if hasattr(each, "reducer")), None)


def fsdp2_modules() -> list[Any]:
    """All in this process: one that has just run a forward pass does not show its shards."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return _instances(fsdp.FSDPModule) if fsdp else []


def check_unsharded(tensors: list[Tensor], agents: list[int]) -> None:
    """Refuse parameters of which the agents hold different parts, in tensors that look alike."""
    for mark, library in _SHARDERS.items():
        if any(getattr(tensor, mark, False) is not False for tensor in tensors):
            raise ValueError(f"The parameters are sharded by {library}. {FSDP2_ADVICE}")
    marks = ("_is_flat_param", "_fsdp_flattened")
    if any(getattr(tensor, mark, False) for tensor in tensors for mark in marks):
        fsdp1 = sys.modules["torch.distributed.fsdp"].FullyShardedDataParallel
        groups = [each.process_group for each in _holding(fsdp1, tensors)]
        if not groups or any(len(set(ranks_of(group)) & set(agents)) > 1 for group in groups):
            raise ValueError(
                "The parameters are shards of FullyShardedDataParallel, so the agents hold "
                f"different parts of the model. {FSDP2_ADVICE}"
            )


FSDP2_ADVICE = (
    'Shard within each node alone, with fully_shard(model, mesh=mesh["devices"]) on a 2-D mesh of '
    "(nodes, devices), and pass mesh=mesh."
)
