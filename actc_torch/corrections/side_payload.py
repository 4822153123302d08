"""Corrections that send something along with a round's message."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.staging import Pending, staging_for
from ..backends.triton.availability import is_staged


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
    #: Where it works. On a GPU it is given its payloads there, so that the host does not wait.
    device: torch.device | None = None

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

    def pack(self, round_: int, payload: Tensor) -> list[Pending[bool]]:
        """Returns the parts that have yet to reach the payload."""
        coming = []
        for rider, part in self._split(payload):
            if rider.device and is_staged(rider.device):
                rider.pack(round_, packed := torch.empty_like(part, device=rider.device))
                download = staging_for(rider.device).download(packed)
                coming.append(download.then(functools.partial(_fill, part)))
            else:
                rider.pack(round_, part)
        return coming

    def is_well_formed(self, payload: Tensor) -> bool:
        return all(rider.is_well_formed(part) for rider, part in self._split(payload))

    def mix(self, round_: int, notes: Sequence[Note]) -> None:
        parts = [dict(self._split(note.payload)) for note in notes]
        for rider in self.each:
            payloads = [part[rider] for part in parts]
            if rider.device and is_staged(rider.device):
                payloads = staging_for(rider.device).upload(payloads)
            own = [n._replace(payload=each) for n, each in zip(notes, payloads, strict=True)]
            rider.mix(round_, own)

    def buffers(self) -> list[Tensor]:
        return [buffer for rider in self.each for buffer in rider.buffers()]


def _fill(part: Tensor, values: Tensor) -> bool:
    part.copy_(values)
    return True
