"""Listing the buffers that follow the first agent's, as DDP's follow rank 0's."""

import weakref

from torch import Tensor, nn

from .kinds import has_plain_values
from .naming import shared_names_in

#: Modules whose buffers stay each agent's own, because their wrapper was told so.
unbroadcast: "weakref.WeakSet[nn.Module]" = weakref.WeakSet()


def broadcast_buffers_of(model: nn.Module) -> dict[str, Tensor]:
    """By name. They are looked up anew each time, because a module may replace a buffer."""
    modules = list(model.modules())
    own = {id(b) for m in modules if _keeps_its_own(m) for b in m.buffers(recurse=False)}
    return {
        name: tensor
        for key, (name, tensor) in shared_names_in(model).items()
        if not (isinstance(tensor, nn.Parameter) or key in own) and has_plain_values(tensor)
    }


def _keeps_its_own(module: nn.Module) -> bool:
    """Training never reads BatchNorm's statistics, and the agents' mean is a better estimate."""
    is_norm = isinstance(module, nn.modules.batchnorm._NormBase)
    is_torchs = is_norm and type(module).forward.__module__.startswith("torch.nn.")
    return is_torchs or module in unbroadcast


def transient_buffers(model: nn.Module) -> set[int]:
    """The `id` of each buffer that `state_dict()` leaves out, such as a cache."""
    return {
        id(buffer)
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if name in module._non_persistent_buffers_set
    }
