"""Each optimizer has its own connections, so only one in a loop can carry on after a failure."""

import itertools
import warnings
import weakref
from collections import deque

from torch import nn
from torch.optim import Optimizer

from ...parameters.selection import parameters_of

_numbers = itertools.count()
_live: "weakref.WeakSet[Elastic]" = weakref.WeakSet()
_last_steps: deque[int] = deque(maxlen=3)
_ONE_NETWORK = (
    'With on_failure="continue", two optimizers that take turns can wait for each other for ever '
    "after a failure. Put their parameters in one, or leave the option out and resume from a "
    "checkpoint."
)


class Elastic:
    def __init__(self, optimizer: Optimizer, model: nn.Module | None) -> None:
        self._model, self._parameters = model, set(map(id, parameters_of(optimizer)))
        self._number = next(_numbers)
        for other in _live if model is not None else ():
            if other._model is model and self._parameters.isdisjoint(other._parameters):
                raise ValueError(_ONE_NETWORK)
        _live.add(self)

    def note_step(self) -> None:
        """For those of different models, or of none that we know."""
        if not _last_steps or _last_steps[-1] != self._number:
            _last_steps.append(self._number)
            if _last_steps.count(self._number) > 1:
                warnings.warn(_ONE_NETWORK, RuntimeWarning, stacklevel=2)

    def close(self) -> None:
        _live.discard(self)
