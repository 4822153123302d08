"""Refusing several optimizers in one loop under on_failure="continue".

Each optimizer has its own connections, so only one in a loop can carry on after a failure.
"""

import itertools
import warnings
import weakref
from collections import deque

from torch import nn
from torch.optim import Optimizer

from ..parameters.trainable import parameters_of

_numbers = itertools.count()
_live: "weakref.WeakSet[SingleOptimizerGuard]" = weakref.WeakSet()
_last_steps: deque[int] = deque(maxlen=3)
_ADVICE = (
    'With on_failure="continue", two optimizers that take turns can wait for each other for ever '
    "after a failure. Put their parameters in one, or leave the option out and resume from a "
    "checkpoint."
)


class SingleOptimizerGuard:
    """Raises for a second optimizer of the same model, and warns of others that alternate."""

    def __init__(self, optimizer: Optimizer, model: nn.Module | None) -> None:
        self._model, self._parameters = model, set(map(id, parameters_of(optimizer)))
        self._number = next(_numbers)
        for other in _live if model is not None else ():
            if other._model is model and self._parameters.isdisjoint(other._parameters):
                raise ValueError(_ADVICE)
        _live.add(self)

    def note_step(self) -> None:
        """Warn when optimizers of different or unknown models take turns."""
        if not _last_steps or _last_steps[-1] != self._number:
            _last_steps.append(self._number)
            if _last_steps.count(self._number) > 1:
                warnings.warn(_ADVICE, RuntimeWarning, stacklevel=2)

    def close(self) -> None:
        _live.discard(self)
