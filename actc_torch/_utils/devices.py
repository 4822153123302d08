"""Tensor copies and conversions that avoid the bugs and gaps of particular devices."""

import functools
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor


@functools.cache
def has_float64(device: torch.device) -> bool:
    """Whether `device` supports float64, which Apple's MPS does not."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def moved(tensor: Tensor, device: torch.device | str, dtype: torch.dtype) -> Tensor:
    """Do `tensor.to(device, dtype)` as a separate transfer and conversion.

    From a view on MPS, a copy that also converts can return garbage or overwrite its source
    (pytorch issues 194344 and 189563).
    """
    if tensor.dtype == torch.float64:  # the target device may lack float64
        return tensor.to(dtype).to(device)
    return tensor.to(device).to(dtype)


def copy(target: Tensor, source: Tensor) -> Tensor:
    """`target.copy_(source)`, by way of `moved` between devices."""
    is_local = source.device == target.device
    return target.copy_(source if is_local else moved(source, target.device, target.dtype))


class Copies:
    """A reusable batch of tensor copies, from each source to the target at the same position.

    Pairs with the same device and dtypes share one `_foreach_copy_` call. Pairs on different
    devices are copied one by one.
    """

    def __init__(self, targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
        # Pairs are grouped by dtype because, on CUDA, older versions of torch take the dtypes of a
        # whole call from its first tensors (pytorch pull request 173531).
        self._groups: dict[tuple, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
        self._between_devices = []
        for target, source in zip(targets, sources, strict=True):
            if target.device != source.device:
                self._between_devices.append((target, source))
                continue
            group = self._groups[target.device, target.dtype, source.dtype]
            group[0].append(target)
            group[1].append(source)

    def run(self) -> None:
        for targets, sources in self._groups.values():
            torch._foreach_copy_(targets, sources)
        for target, source in self._between_devices:
            copy(target, source)
