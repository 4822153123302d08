"""Working under torch.distributed.checkpoint (DCP).

DCP steps an optimizer to fill its state, keeps only "state" and "param_groups", and takes every
rank's values to be the same.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from torch.optim import Optimizer

_PACKAGE, _DEPTH = "torch.distributed.checkpoint", 16
_KEY = "actc_position"

Position = tuple[int, int, int, str]  # steps, rounds, steps since the last round, lineage


def is_calling() -> bool:
    """Whether DCP is on the call stack. Nothing else tells its step from a real one at a rate of 0,
    nor its `state_dict()` from one that is kept whole."""
    frame: FrameType | None = sys._getframe(1) if _PACKAGE in sys.modules else None
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_globals.get("__name__", "").startswith(_PACKAGE):
            return True
        frame = frame.f_back
    return False


def is_filling_state(optimizer: Optimizer) -> bool:
    return not optimizer.state and is_calling()


def mark(optimizer: Optimizer, position: Position) -> None:
    """Put the position in the live groups, because DCP reads back only the keys that they have."""
    for group in optimizer.param_groups:
        group[_KEY] = position


def take_position(state: dict[str, Any]) -> Position | None:
    """Remove the position from a state dict, and return it."""
    groups = state.get("param_groups", ())
    found = next((group[_KEY] for group in groups if _KEY in group), None)
    if found is not None:
        state["param_groups"] = [{k: v for k, v in group.items() if k != _KEY} for group in groups]
    return found


class RoundTrip:
    """Tells a state that comes back as it was taken from one with another rank's weights.

    Only the second needs a resync. `digest` returns a checksum of the weights as they are.
    """

    def __init__(self) -> None:
        self._position: Position | None = None
        self._digest: object = None
        #: Whether a state has come back, and its weights have yet to be compared.
        self.is_pending = False

    def note_export(self, position: Position, digest: Callable[[], object]) -> None:
        if position != self._position:
            self._position, self._digest = position, digest()

    def is_return(self, loaded: Position, now: Position) -> bool:
        self.is_pending = tuple(loaded) == now == self._position
        return self.is_pending

    def has_changed_weights(self, digest: Callable[[], object]) -> bool:
        """It answers once for each return."""
        has_returned, self.is_pending = self.is_pending, False
        return has_returned and digest() != self._digest
