"""Corrections that send something along with a round's message."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor


class Note(NamedTuple):
    """What one agent's rider sent in one round."""

    sender: int
    weight: float  # C[k, sender] for the receiver k: these sum to 0
    payload: Tensor


class Rider(ABC):
    #: The size of its payload, which is the same in every round and on every agent.
    nbytes: int
    #: Whether it sends a state in turns, and takes more of them when the model does.
    takes_turns = True

    @abstractmethod
    def pack(self, round_: int, payload: Tensor) -> None: ...

    @abstractmethod
    def mix(self, round_: int, notes: Sequence[Note]) -> None:
        """Apply the notes of `round_`, the agent's own last. With overlap, it is a round late."""

    def is_well_formed(self, payload: Tensor) -> bool:
        return True

    def buffers(self) -> list[Tensor]:
        """All that an exact resume needs."""
        return []


class Riders:
    """Their payloads lie end to end."""

    def __init__(self, riders: Sequence[Rider] = ()) -> None:
        self.each = list(riders)
        self.nbytes = sum(rider.nbytes for rider in riders)

    def _split(self, payload: Tensor) -> Iterator[tuple[Rider, Tensor]]:
        return zip(self.each, payload.split([rider.nbytes for rider in self.each]), strict=True)

    def pack(self, round_: int, payload: Tensor) -> None:
        for rider, part in self._split(payload):
            rider.pack(round_, part)

    def is_well_formed(self, payload: Tensor) -> bool:
        return all(rider.is_well_formed(part) for rider, part in self._split(payload))

    def mix(self, round_: int, notes: Sequence[Note]) -> None:
        parts = [dict(self._split(note.payload)) for note in notes]
        for rider in self.each:
            own = [n._replace(payload=part[rider]) for n, part in zip(notes, parts, strict=True)]
            rider.mix(round_, own)

    def buffers(self) -> list[Tensor]:
        return [buffer for rider in self.each for buffer in rider.buffers()]
