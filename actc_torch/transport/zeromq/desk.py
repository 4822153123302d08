"""Asking a launcher on this machine something, as its agents and `actc status` do."""

from typing import Any

from .messages import Conversation
from .packets import CONTROL
from .port import Port

#: The variable in which the launcher gives its agents the location of its router, on any engine.
DESK_VARIABLE = "ACTC_DESK"
#: The number of the launcher's port for that, and the service there.
DESK_PORT, DESK_SERVICE = 255, 5

_PATIENCE = 30.0  # seconds


class DeskClient:
    """Every fault is an OSError, as when the launcher has ended."""

    def __init__(self, location: str) -> None:
        self._port = port = Port(location)
        self._asking = Conversation.begin(port, (port.address[0], DESK_PORT), DESK_SERVICE, CONTROL)

    def ask(self, asks: str, **more: Any) -> Any:
        self._asking.post({"asks": asks, **more})
        return self._asking.receive(_PATIENCE)

    def close(self) -> None:
        self._port.close()
