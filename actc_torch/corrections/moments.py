"""A shared second moment. An agent that rarely sees a token or a class has a small second moment v
there, and would outvote those that see it often. In each round, for a slice of the entries:

    v_k += sum_l A[l, k] (R(v_l) - R(v_k))

R rounds down to one of 14 levels on a logarithmic scale. An agent gives away just what it said it
has, so v stays positive, and rounding never gets into the agents' mean.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..compression.geometry import BLOCK
from ..compression.packing import as_bytes, from_bytes
from ..topology import Topology
from .rider import Note, Rider
from .traits import Moment
from .turns import Piece, Turns

# A code is 0 for a value below the block's lowest level, then the levels, then this:
_ABSENT = 15  # the agent has had no gradient for the tensor yet
_LEVELS = _ABSENT - 1
# The upper half of a float's bits rises by 128 as the float doubles, and serves as its logarithm.
_RANGE, _LARGEST, _NAN = 28 * 128, 0x7F7F, 0x7FC0


def nbytes(n: int) -> int:
    return 4 * n // BLOCK + n // 2


def encode(values: Tensor) -> Tensor:
    """For whole blocks of float32, negative where absent: each block's lowest level and the
    distance between its levels, as int16, then two codes a byte."""
    logs = (values.view(torch.int32) >> 16).float().view(-1, BLOCK)
    top = logs.amax(1, keepdim=True).clamp_(min=0)
    lowest = torch.maximum(logs.where(logs > 0, top).amin(1, keepdim=True), top - _RANGE)
    spacing = ((top - lowest) / _LEVELS).floor_() + 1
    absent = logs.clamp(-1, 0).mul_(-_ABSENT)
    codes = logs.sub_(lowest - spacing - 0.5).div_(spacing).clamp_(0, _LEVELS).add_(absent)
    first, second = codes.to(torch.uint8).view(2, -1)
    return torch.cat([as_bytes(torch.stack([lowest, spacing]).short()), first | second << 4])


def decode(payload: Tensor, n: int) -> Tensor:
    """NaN where absent. Any bytes give values that are finite and not negative elsewhere."""
    lowest, spacing = from_bytes(payload[: 4 * n // BLOCK], torch.int16).view(2, -1, 1)
    packed = payload[4 * n // BLOCK :]
    codes = torch.cat([packed & 15, packed >> 4]).short().view(-1, BLOCK)
    logs = (codes * spacing).add_(lowest - spacing).clamp_(0, _LARGEST).mul_(codes.clamp(max=1))
    logs |= codes.sub_(_LEVELS).clamp_(min=0).mul_(_NAN)
    return logs.view(torch.bfloat16).float().view(-1)


class SharedMoments(Rider):
    def __init__(
        self,
        optimizer: Optimizer,
        tensors: Sequence[Tensor],
        moments: Sequence[Moment],
        topology: Topology,
    ) -> None:
        self._optimizer, self._tensors, self._moments = optimizer, tensors, moments
        self._agents, self._device = topology.size, tensors[0].device
        self._turns = Turns(tensors, topology)
        self._sizes = [nbytes(size) for size in self._turns.sizes]
        self.nbytes = sum(self._sizes)

    def _pieces(self, round_: int, part: int) -> list[tuple[Piece, Tensor, Tensor | float]]:
        """Those that have a moment, with it and with the share of its memory that is filled.

        Agents' counts of steps differ after a rejoin, so what they share is corrected for it.
        """
        found = []
        for piece in self._turns.pieces(round_, part):
            tensor, moment = self._tensors[piece.position], self._moments[piece.position]
            state = self._optimizer.state.get(tensor, {})
            value, steps = state.get(moment.key), state.get("step")
            if value is not None and value.shape == tensor.shape and value.is_floating_point():
                is_known = steps is not None and moment.decay < 1
                found.append((piece, value, 1 - moment.decay**steps if is_known else 1.0))
        return found

    def pack(self, round_: int, payload: Tensor) -> None:
        for part, target in enumerate(payload.split(self._sizes)):
            size = self._turns.sizes[part]
            values = torch.full((size,), -1.0, dtype=torch.float32, device=self._device)
            for piece, moment, filled in self._pieces(round_, part):
                for stored, flat in piece.views(moment, values):
                    flat.copy_(stored).div_(filled)
            target.copy_(encode(values.nan_to_num_(-1.0, -1.0)))

    def mix(self, round_: int, notes: Sequence[Note]) -> None:
        *others, own = (note.payload.to(self._device).split(self._sizes) for note in notes)
        for part, size in enumerate(self._turns.sizes):
            if not (pieces := self._pieces(round_, part)):
                continue
            given = decode(own[part], size)
            change = torch.zeros_like(given)
            for note, payloads in zip(notes, others, strict=False):
                difference = decode(payloads[part], size).sub_(given).nan_to_num_(0.0)
                change.add_(difference, alpha=note.weight)
            for piece, moment, filled in pieces:
                for stored, flat in piece.views(moment, change):
                    # The mean is never below this, but a note that is a round old could lead there.
                    floor = stored / self._agents
                    stored.add_(flat.mul_(filled).to(stored.device)).clamp_(min=floor)
