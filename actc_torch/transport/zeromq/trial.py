"""Measuring one direction between two hosts through their routers, for the doctor."""

import contextlib
import os

from ..addresses import Address
from ..trials import TRIAL_SECONDS, Outcome, measure, timed
from .messages import Conversation
from .packets import BULK, PIECE
from .port import Port
from .streams import Stream

_SERVICE = 4


def answer_trials(port: Port) -> None:
    def accept(stream: Stream) -> None:
        asked = Conversation(port, stream, lambda said: asked.post(0) if said == 0 else None)

    port.serve(_SERVICE, accept)


def try_towards(port: Port, address: Address) -> Outcome:
    noise = os.urandom(PIECE)  # a VPN may compress

    def there_and_back(size: int) -> None:
        for start in range(0, size, PIECE):
            asking.send(noise[: size - start], TRIAL_SECONDS)
        asking.post(0)
        asking.receive(TRIAL_SECONDS)

    with contextlib.closing(Conversation.begin(port, address, _SERVICE, BULK)) as asking:
        try:
            return measure(lambda size: timed(there_and_back, size))
        except OSError:
            return Outcome(problem="No link joins them, and no third host is linked to both.")
