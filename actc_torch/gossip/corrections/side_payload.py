"""Side payloads: bytes that a correction sends along with each round's message."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.host_copies import Pending
from ..backends.staging import is_staged, staging_for


class SideMessage(NamedTuple):
    """One agent's side payload of one round, with its weight at the receiver."""

    sender: int
    weight: float  # C[k, sender] for the receiver k: these sum to 0
    payload: Tensor


class SidePayload(ABC):
    """A correction that sends a fixed number of bytes in each round, and mixes those it gets."""

    #: The size of its payload, which is the same in every round and on every agent.
    nbytes: int
    #: Where it works. On a GPU it is given its payloads there, so that the host does not wait.
    device: torch.device | None = None

    @abstractmethod
    def pack(self, round_: int, payload: Tensor) -> None:
        """Write what this agent sends in the round."""

    @abstractmethod
    def mix(self, round_: int, messages: Sequence[SideMessage]) -> None:
        """Apply the messages of `round_`, the agent's own last. With overlap they come late."""

    def is_well_formed(self, payload: Tensor) -> bool:
        return True

    def buffers(self) -> list[Tensor]:
        """All the state that an exact resume needs."""
        return []


class SidePayloads:
    """All the side payloads of an agent. Their bytes lie end to end, behind the last chunk's."""

    def __init__(self, payloads: Sequence[SidePayload] = ()) -> None:
        self.each = list(payloads)
        self.nbytes = sum(side.nbytes for side in payloads)

    def _split(self, payload: Tensor) -> Iterator[tuple[SidePayload, Tensor]]:
        return zip(self.each, payload.split([side.nbytes for side in self.each]), strict=True)

    def pack(self, round_: int, payload: Tensor) -> list[Pending[Tensor]]:
        """Returns the copies from a GPU that have yet to reach the payload."""
        downloads = []
        for side, part in self._split(payload):
            if side.device and is_staged(side.device):
                side.pack(round_, packed := torch.empty_like(part, device=side.device))
                downloads.append(staging_for(side.device).download(packed, into=part))
            else:
                side.pack(round_, part)
        return downloads

    def is_well_formed(self, payload: Tensor) -> bool:
        return all(side.is_well_formed(part) for side, part in self._split(payload))

    def mix(self, round_: int, messages: Sequence[SideMessage]) -> None:
        parts = [dict(self._split(message.payload)) for message in messages]
        for side in self.each:
            payloads = [part[side] for part in parts]
            if side.device and is_staged(side.device):
                payloads = staging_for(side.device).upload(payloads)
            pairs = zip(messages, payloads, strict=True)
            side.mix(round_, [message._replace(payload=each) for message, each in pairs])

    def buffers(self) -> list[Tensor]:
        return [buffer for side in self.each for buffer in side.buffers()]
