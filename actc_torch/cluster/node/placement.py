"""Which processes are the agents, and which belong to the same node (machine) as this one."""

import json
import logging
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ...options import Options
from ...parameters.kinds import has_plain_values, is_shard, local
from ..rendezvous import count_founders, identity
from . import wrappers
from .wrappers import FSDP2_ADVICE, ranks_of

logger = logging.getLogger(__name__)


class Placement:
    """This process's place among the agents and within its node, with the node's collectives.

    The processes of a node hold shards of the model, or else replicas of it. Process j of each
    node exchanges one part with process j of the others, so the link carries each entry once.
    """

    def __init__(self, options: Options, tensors: Sequence[Tensor]) -> None:
        self.is_sharded = any(map(is_shard, tensors))
        self._node = _node_group(options, tensors)
        self._device = local(tensors[0]).device if self._node else None
        self._node_ranks = ranks_of(self._node) if self._node else []
        #: This process's place in its node, and the number of places.
        self.index = self._node_ranks.index(dist.get_rank()) if self._node else 0
        self.size = len(self._node_ranks) or 1
        #: The global ranks of the agents, or None for all processes.
        self.agents = _agents(options, self._node_ranks)
        self.agent, self.agent_count = identity(self.agents)
        #: The number of agents with which the job starts. `agent_count` rises as it grows.
        self.founders = count_founders(self.agents)
        self._owners: dict[int, int] = {}
        found = wrappers.fsdp2_modules() if self.is_sharded else []
        self._fsdp = weakref.WeakSet(found)
        if dist.is_available() and dist.is_initialized():
            self._check(options, list(tensors))

    def _check(self, options: Options, tensors: list[Tensor]) -> None:
        wrappers.check_unsharded(tensors, self.agents or ranks_of(None))
        if self.spans_agents(self._node_ranks):
            raise ValueError(
                f"Ranks {self._node_ranks} share one model, and yet several of them are agents of "
                f"the group {self.agents}. Leave out group, or make it one process of each node."
            )
        if self.is_sharded and options.mesh is None and self.size == dist.get_world_size() > 1:
            raise ValueError(f"The model is sharded over all processes. {FSDP2_ADVICE}")
        if self.size > 1 and options.on_failure == "continue":
            raise ValueError(
                'on_failure="continue" cannot keep the processes of a node in step. Leave it '
                "out, and resume from a checkpoint after a failure."
            )

    def check_ddp(self, tensors: Sequence[Tensor]) -> None:
        """Warn of a DDP wrapper that does not fit. Call it at the first step, when DDP is up."""
        group = wrappers.ddp_group(tensors)
        ranks = ranks_of(group) if group else []
        if ranks and set(ranks) >= set(self.agents or ranks_of(None)):
            _warn(
                "The model is also wrapped in DistributedDataParallel, which sends whole gradients "
                "at every step and so undoes ACTC's saving. Remove DDP; docs/frameworks.md shows "
                "how for Transformers, Lightning and Accelerate."
            )
        elif self.has_replicas and ranks != self._node_ranks:
            _warn(
                f"Ranks {self._node_ranks} are one agent, but no DistributedDataParallel averages "
                "their gradients. Unless you do, each tensor learns from one of them alone. Wrap "
                "the model in DDP with that process group."
            )
        elif len(ranks) > 1 and not self.has_replicas:
            logger.warning(
                "Ranks %s each send the whole model that DDP keeps on them. To send it once "
                "between them, pass DDP's process group as node_group.",
                ranks,
            )

    def spans_agents(self, ranks: Sequence[int]) -> bool:
        """Whether a group of these ranks would communicate between agents."""
        return len(set(ranks) & set(self.agents or ranks)) > 1

    @property
    def has_replicas(self) -> bool:
        return self.size > 1 and not self.is_sharded

    @property
    def label(self) -> str:
        """What sets this process's files apart from those of its rank in another group."""
        first = self.index if self.size > 1 else min(self.agents or [0])
        return f"-part-{first}" if first else ""

    def reshard(self) -> None:
        """After a forward pass, FSDP2 may go on using a gathered copy and not the shards."""
        for module in self._fsdp:
            module.reshard()

    def assign(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Give each tensor an owner among the replicas, and return those of this process.

        The largest go first, each to whoever has least.
        """
        self._owners, loads, by_memory = {}, [0] * self.size, dict[int, int]()
        for tensor in sorted(tensors, key=lambda t: -t.numel()) if self.has_replicas else ():
            owner = by_memory.setdefault(tensor.data_ptr(), loads.index(min(loads)))
            self._owners[id(tensor)] = owner
            loads[owner] += tensor.numel()
        return [tensor for tensor in tensors if self.owns(tensor)]

    def owns(self, tensor: Tensor) -> bool:
        return self._owners.get(id(tensor), self.index) == self.index

    @torch.no_grad()
    def broadcast_from_owners(
        self, tensors: Sequence[Tensor], like: Sequence[Tensor] | None = None
    ) -> None:
        """Collective in the node: each replica takes each tensor from its owner, or from the
        owner of the one in `like`."""
        if not self.has_replicas:
            return
        transfers = []
        for tensor, owned in zip(tensors, like or tensors, strict=True):
            if id(owned) in self._owners and has_plain_values(tensor):
                values, source = tensor.contiguous(), self._node_ranks[self._owners[id(owned)]]
                work: Any = dist.broadcast(values.detach(), source, self._node, async_op=True)
                transfers.append((tensor, values, work))
        for tensor, values, work in transfers:
            work.wait()
            if values is not tensor:
                tensor.copy_(values)

    def largest(self, *numbers: int) -> list[int]:
        """Collective in the node: for each number or flag, the largest that any process has."""
        if self.size == 1:
            return list(numbers)
        values = torch.tensor(numbers, dtype=torch.int64, device=self._device)
        dist.all_reduce(values, dist.ReduceOp.MAX, self._node)
        return values.tolist()

    def gather(self, value: Any) -> list[Any]:
        """Collective in the node: a JSON value from each of its processes."""
        if self.size == 1:
            return [value]
        text = json.dumps(value).encode()
        padded = bytearray(text.ljust(self.largest(len(text))[0]))
        own = torch.frombuffer(padded, dtype=torch.uint8).to(self._device)
        parts = [torch.empty_like(own) for _ in range(self.size)]
        dist.all_gather(parts, own, self._node)
        return [json.loads(part.cpu().numpy().tobytes()) for part in parts]


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _node_group(options: Options, tensors: Sequence[Tensor]) -> dist.ProcessGroup | None:
    given = options.node_group or (options.mesh.get_group(1) if options.mesh is not None else None)
    meshes = {tensor.device_mesh for tensor in tensors if is_shard(tensor)}  # type: ignore[attr-defined]
    if not meshes:
        return given
    if len(meshes) > 1 or (mesh := meshes.pop()).ndim > 1:
        raise ValueError(
            "The parameters are spread over more than one dimension of devices, so FSDP would "
            f"communicate between nodes or shard in two ways. {FSDP2_ADVICE}"
        )
    if given and ranks_of(given) != ranks_of(mesh.get_group()):
        raise ValueError(
            f"The parameters are sharded over ranks {ranks_of(mesh.get_group())}, and this node "
            f"has ranks {ranks_of(given)}. {FSDP2_ADVICE}"
        )
    return mesh.get_group()


def _agents(options: Options, node: list[int]) -> list[int] | None:
    if options.mesh is not None:
        return ranks_of(options.mesh.get_group(0))
    if options.group is not None:
        if dist.get_rank(options.group) < 0:
            raise ValueError("This process is not in `group`. Build the optimizer on members only.")
        return ranks_of(options.group)
    if len(node) < 2:
        return None
    rank, world, size = dist.get_rank(), dist.get_world_size(), len(node)
    nodes = world // size
    if not world % size and node == list(range(rank - rank % size, rank - rank % size + size)):
        return list(range(rank % size, world, size))
    if not world % size and node == list(range(rank % nodes, world, nodes)):
        return list(range(rank - rank % nodes, rank - rank % nodes + nodes))
    raise ValueError(
        f"From this node's ranks {node} it is not clear which others match rank {rank}. Pass "
        "them as group."
    )
