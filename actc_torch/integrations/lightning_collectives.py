"""Lightning's reductions and gathers, over the hosts that are present and from any device."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..transport.zeromq.collectives import reduction
from .collectives import device_for, gather_tensors, is_distributed
from .survivors import survivor_group


def is_usual(device: torch.device) -> bool:
    """Whether Lightning's own calls do. They need every rank, and a backend for the device."""
    return not is_distributed() or (survivor_group() is None and device_for(device) == device)


def reduce(tensor: Tensor, op: Any) -> Tensor:
    if not isinstance(op, dist.ReduceOp | dist.ReduceOp.RedOpType):
        op = getattr(dist.ReduceOp, {"mean": "avg", None: "sum"}.get(op, op).upper())
    parts = gather_tensors(tensor)
    # Lightning divides a metric's sum by the mean number of examples, which must not be rounded.
    is_rounded = op == dist.ReduceOp.AVG and not tensor.is_floating_point()
    return reduction(op)([each.float() for each in parts] if is_rounded else parts)


def sync_metrics_among_the_present(model: Any) -> None:
    """torchmetrics would count one rank's state in the place of each that is absent."""
    from torchmetrics import Metric  # which comes with Lightning

    for module in model.modules():
        if isinstance(module, Metric) and module.dist_sync_fn is None:
            module.dist_sync_fn = gather_tensors
