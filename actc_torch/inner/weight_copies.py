"""Support for optimizers that keep their own copy of the weights: schedule-free, MADGRAD."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..options import Options
from ..parameters.kinds import has_plain_values, is_clone
from ..parameters.trainable import parameters_of
from .traits import UnknownOptimizerError, find_traits


class WeightCopies:
    """The copies of the weights in an optimizer's state, which rounds move with the parameters.

    Such an optimizer pulls the parameters towards its copy, and so would undo each round.
    """

    def __init__(self, optimizer: Optimizer, options: Options) -> None:
        self._optimizer, self._moves = optimizer, options.move_copies
        self._keys: list[str] = []
        if options.move_copies or has_modes(optimizer):
            self._keys = find_copies(optimizer)

    def of(self, tensors: Sequence[Tensor]) -> list[tuple[Tensor, Tensor | None]]:
        """Each tensor with each of its copies. One that has had no gradient may have none yet."""
        found = [(t, self._optimizer.state.get(t, {}).get(k)) for t in tensors for k in self._keys]
        return [(t, c if isinstance(c, Tensor) and c.shape == t.shape else None) for t, c in found]

    @contextlib.contextmanager
    def following(self, tensors: Sequence[Tensor]) -> Iterator[None]:
        """What is added to the tensors inside is added to their copies."""
        pairs = [(t, c) for t, c in self.of(tensors) if c is not None] if self._moves else []
        _add(pairs, -1)
        try:
            yield
        finally:
            _add(pairs, 1)


def find_copies(optimizer: Optimizer) -> list[str]:
    """The keys of the optimizer's state towards which it pulls the parameters."""
    try:
        return sorted({key for each in find_traits(optimizer).values() for key in each.copies})
    except UnknownOptimizerError:  # then those that its constructor has cloned
        tensors = filter(has_plain_values, parameters_of(optimizer))
        states = [(p, optimizer.state.get(p, {})) for p in tensors]
        return sorted({k for p, state in states for k, v in state.items() if is_clone(v, p)})


@torch.no_grad()
def _add(pairs: Sequence[tuple[Tensor, Tensor]], sign: int) -> None:
    for tensor, copy in pairs:
        copy.add_(tensor.to(copy.device), alpha=sign)


def has_modes(optimizer: Optimizer) -> bool:
    return is_in_training_mode(optimizer) is not None


def is_in_training_mode(optimizer: Any) -> bool | None:
    """A schedule-free optimizer's `eval()` puts other weights in the model. None for the rest."""
    if not (hasattr(optimizer, "train") and hasattr(optimizer, "eval")):
        return None
    return optimizer.param_groups[0].get("train_mode", getattr(optimizer, "train_mode", None))


def set_mode(optimizer: Any, training: bool | None) -> None:
    if training is not None and training != is_in_training_mode(optimizer):
        optimizer.train() if training else optimizer.eval()
