"""A preview: the shared model as it would be if every fragment took one more turn now.

The change w_k - s holds all of an agent's steps that have not arrived, also those in flight. So the
equations are those of `equations.py`. No later turn pays back a residual, so each is sent in full.
A preview changes no state, and training goes on as if it had not been made.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._utils.host_copies import on_side_stream
from ..compression.randomness import message_seed
from .equations import decay_in, step_as_owner
from .messages import Codec
from .plan import Slot
from .state import Departure, SharedModel
from .storage import as_stored, blocks_of, copy_all, shaped_as

_STREAMS = 2**20 + 2  # in place of an agent, for seeds that no turn has


class Preview:
    """One agent's part in a preview after some round. Agents are named by their positions."""

    def __init__(
        self,
        recursion: SharedModel,
        in_flight: Sequence[tuple[int, Departure]],  # each behind the index of its slot
        seed: int,
        round_: int,
    ) -> None:
        self._recursion, self._seed, self._round = recursion, seed, round_
        self._cycle = recursion.steps // recursion.plan.cycle
        self._decays = recursion.decays.copy()
        for index, departure in in_flight:
            if recursion.plan.slots[index].has_decay:
                self._decays[index] += decay_in(departure.side)

    def report(self, slot: Slot) -> Tensor:
        """This agent's message to the slot's owner."""
        change, side = self._change(slot)
        codec, residual = self._codec(slot, self._recursion.position), self._residual(slot)
        return torch.cat([codec.encode(change, residual, 1.0), side])

    def move(self, slot: Slot, reports: Mapping[int, Tensor]) -> Tensor:
        """The owner's message to all, from the reports of the other agents."""
        recursion = self._recursion
        change, side = self._change(slot)
        changes = {recursion.position: change.add_(self._residual(slot))}
        sides = {recursion.position: side}
        for agent, report in reports.items():
            payload, sides[agent] = report.split([slot.nbytes, slot.side_bytes])
            changes[agent] = self._codec(slot, agent).decode(payload)
        owner, shared = recursion.owned[slot.index], recursion.shared.read(slot.fragment)
        move, _ = step_as_owner(
            slot, changes, sides, recursion.shares, owner, shared, self._cycle, self._round
        )
        return self._codec(slot, -1).encode(move, owner.residual, 1.0)

    def show(self, slot: Slot, move: Tensor) -> None:
        """Overwrite the slot's part of the parameters."""
        shared = self._recursion.shared.read(slot.fragment)
        blocks = blocks_of(slot.fragment, self._recursion.layout.views)
        copy_all(blocks, shaped_as(blocks, self._codec(slot, -1).decode(move, shared)))

    def _change(self, slot: Slot) -> tuple[Tensor, Tensor]:
        recursion = self._recursion
        with on_side_stream(slot.device):  # the loop's stream may be waiting in a barrier
            weights, side = recursion.read(slot, self._cycle, self._decays[slot.index]).finish()
        shared = as_stored(recursion.shared.read(slot.fragment), recursion.precisions[slot.index])
        return weights - shared, side

    def _residual(self, slot: Slot) -> Tensor:
        return self._recursion.residual.read(slot.fragment)

    def _codec(self, slot: Slot, agent: int) -> Codec:
        """For an agent's report, or with -1 for the owner's move."""
        seed = message_seed(self._seed, _STREAMS + 1 + agent, self._round, slot.index)
        return Codec(slot.compressor, slot.fragment.size, slot.dtype, seed)
