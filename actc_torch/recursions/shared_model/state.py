"""An agent's state under the shared-model recursion, and its ties to the parameters.

All buffers are on the CPU, wherever the parameters are.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.devices import copy
from ...compression.packing import as_bytes
from ...corrections.short_steps import ShortSteps
from ...parameters.fragments import Piece
from ...parameters.layout import Layout
from ..base import RecursionState
from . import moments
from .equations import AgentBuffers, OwnerBuffers
from .plan import Plan, Slot

_CPU = torch.device("cpu")


class Departure(NamedTuple):
    """What a fragment's turn starts from. With it, a resumed agent can repeat the turn."""

    weights: Tensor  # w_k, as it was then
    side: Tensor  # the bytes that go to the owner beside the values


class Arrival(NamedTuple):
    """The result of a fragment's turn."""

    buffers: AgentBuffers
    owner: OwnerBuffers | None  # if this agent is the owner
    move: Tensor  # what is added to the weights
    distance: float  # |d_k|^2


class SharedModel(RecursionState):
    """The shared model, the residuals and the outer momentum of one agent."""

    def __init__(
        self,
        plan: Plan,
        layout: Layout,
        position: int,  # of this agent, among those that are present
        shares: Sequence[float],  # of each agent's data in the objective
        zeta: float,
        inner: ShortSteps | None,
    ) -> None:
        self.plan, self.layout, self.position = plan, layout, position
        self.shares, self.zeta, self._inner = shares, zeta, inner
        #: The steps since this recursion began.
        self.steps = 0
        #: By the index of a slot. An arrival replaces the tensors, and never changes them.
        self.agent: dict[int, AgentBuffers] = {}
        self.owned: dict[int, OwnerBuffers] = {}
        self._first_tensors = [slot.fragment.pieces[0].position for slot in plan.slots]
        self._decays = np.zeros(len(plan.slots))  # that each slot's next turn will report
        self._distances = np.zeros(len(plan.slots))

    # ---- the parameters

    def _blocks(self, slot: Slot, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The fragment's pieces of tensors that have the shapes of the parameters."""
        return [_block(tensors[piece.position], piece) for piece in slot.fragment.pieces]

    def _read(self, slot: Slot, tensors: Sequence[Tensor]) -> Tensor:
        flat = torch.empty(slot.fragment.size, dtype=slot.dtype, device=_CPU)
        for block, part in _paired(self._blocks(slot, tensors), flat):
            copy(part, block)
        return flat

    def _write(self, slot: Slot, tensors: Sequence[Tensor], flat: Tensor) -> None:
        for block, part in _paired(self._blocks(slot, tensors), flat):
            copy(block, part)

    def precisions(self, slot: Slot) -> list[tuple[int, torch.dtype]]:
        """The size and the type of each of the fragment's pieces."""
        return [(block.numel(), block.dtype) for block in self._blocks(slot, self.layout.views)]

    # ---- a turn

    def count_step(self) -> None:
        self.steps += 1
        if self._inner:
            self._decays += self._inner.take_decays()[self._first_tensors]

    def depart(self, slot: Slot, cycle: int, is_suspended: bool) -> Departure:
        """Copy what the turn needs. An agent that `is_suspended` reports no change."""
        shared = self.agent[slot.index].shared
        if is_suspended:
            weights = as_stored(shared, self.precisions(slot))
        else:
            weights = self._read(slot, self.layout.views)
        side = [torch.empty(0, dtype=torch.uint8, device=_CPU)]
        if slot.has_decay:
            side.append(as_bytes(torch.from_numpy(self._decays[[slot.index]].astype(np.float32))))
            self._decays[slot.index] = 0
        if slot.means:
            side.append(self._moment_codes(slot)[slot.means_in(cycle)])
        return Departure(weights, torch.cat(side))

    def _moment_codes(self, slot: Slot) -> Tensor:
        assert self._inner is not None
        codes = []
        for piece in slot.fragment.pieces:
            if found := self._inner.moment(piece.position):
                block = _block(found[0], piece).reshape(len(piece.rows), -1)
                codes.append(moments.encode_means(block, correction=found[1]))
            else:  # this agent has had no gradient for it, and so gets no say
                count = len(piece.rows) if piece.columns is None else slot.means
                codes.append(torch.zeros(count, dtype=torch.uint8, device=_CPU))
        return torch.cat(codes)

    def arrive(self, slot: Slot, arrival: Arrival, is_suspended: bool) -> None:
        self.agent[slot.index], self._distances[slot.index] = arrival.buffers, arrival.distance
        if arrival.owner:
            self.owned[slot.index] = arrival.owner
        if not is_suspended:
            for block, part in _paired(self._blocks(slot, self.layout.views), arrival.move):
                block.add_(part.to(block.device))

    # ---- starting, and changing to another recursion

    def start(self) -> None:
        self.start_at(self.layout.views)

    def start_at(self, shared: Sequence[Tensor], residual: Sequence[Tensor] | None = None) -> None:
        """Both arguments have the shapes of the parameters. `shared` is the same on all agents."""
        for slot in self.plan.slots:
            values = self._read(slot, shared)
            unsent = self._read(slot, residual) if residual else torch.zeros_like(values)
            self.agent[slot.index] = AgentBuffers(values, unsent)
        self._start_as_owner()

    def _start_as_owner(self) -> None:
        for slot in self.plan.slots:
            if slot.owner == self.position:
                zeros = torch.zeros(slot.fragment.size, dtype=slot.dtype, device=_CPU)
                shape = self.plan.ownership.agents, slot.means
                codes = torch.full(shape, moments.ONE, dtype=torch.uint8, device=_CPU)
                self.owned[slot.index] = OwnerBuffers(zeros, zeros, codes)

    def take_over(self, other: "SharedModel") -> None:
        """In place of `start`, go on from another plan that has nothing in flight."""
        old = {slot.fragment: slot for slot in other.plan.slots}
        if all(slot.fragment in old for slot in self.plan.slots):
            self.agent = {s.index: other.agent[old[s.fragment].index] for s in self.plan.slots}
            self._start_as_owner()
        else:
            self.start_at(*(self.layout.unflatten(other.joined(k)) for k in range(2)))
        for slot in self.plan.slots:
            if (before := old.get(slot.fragment)) is None:
                continue
            self._decays[slot.index] = other._decays[before.index]
            if slot.owner == before.owner == self.position:
                # The momentum settles at D / (1 - mu), and D grows with the cycle.
                settled = (1 - before.rates.mu) / (1 - slot.rates.mu)
                kept = other.owned[before.index]
                momentum = kept.momentum * (settled * self.plan.cycle / other.plan.cycle)
                self.owned[slot.index] = kept._replace(momentum=momentum)

    def restore_start(self) -> None:
        """Set the parameters to the shared model."""
        self.layout.follow()
        for slot in self.plan.slots:
            self._write(slot, self.layout.views, self.agent[slot.index].shared)

    # ---- looking at the state

    def joined(self, field: int) -> list[Tensor]:
        """One of the `AgentBuffers` of all fragments, in the order of `Layout.unflatten`."""
        flat = self.layout.flat_zeros()
        tensors = self.layout.unflatten(flat)
        for slot in self.plan.slots:
            self._write(slot, tensors, self.agent[slot.index][field])
        return flat

    def buffers(self) -> list[Tensor]:
        """The shared model comes first, in an order that does not depend on the plan."""
        owned = [tensor for index in sorted(self.owned) for tensor in self.owned[index]]
        counters = torch.from_numpy(np.array([self.steps, *self._decays, *self._distances]))
        return [*self.joined(0), *self.joined(1), *owned, counters]

    def restore(self, saved: Sequence[Tensor]) -> None:
        saved = [tensor.cpu() for tensor in saved]
        count = len(self.layout.dtypes)
        self.start_at(*(self.layout.unflatten(saved[k : k + count]) for k in (0, count)))
        for place, index in enumerate(sorted(self.owned)):
            self.owned[index] = OwnerBuffers(*saved[2 * count + 3 * place :][:3])
        self.steps = int(saved[-1][0])
        self._decays, self._distances = saved[-1][1:].numpy().reshape(2, -1).copy()

    def disagreement(self) -> float:
        """How far an agent goes alone in a cycle."""
        length = sum(float(each.shared.norm()) ** 2 for each in self.agent.values())
        return float(self._distances.sum() / length) ** 0.5 if length else 0.0


def as_stored(values: Tensor, precisions: Sequence[tuple[int, torch.dtype]]) -> Tensor:
    """The values after rounding to the parameters' types. Steps are measured from these."""
    if all(dtype == values.dtype for _, dtype in precisions):
        return values
    parts = zip(values.split([size for size, _ in precisions]), precisions, strict=True)
    return torch.cat([part.to(dtype).to(values.dtype) for part, (_, dtype) in parts])


def _block(tensor: Tensor, piece: Piece) -> Tensor:
    tensor = torch.atleast_1d(tensor.squeeze())[piece.rows.start : piece.rows.stop]
    return tensor if piece.columns is None else tensor[:, piece.columns.start : piece.columns.stop]


def _paired(blocks: Sequence[Tensor], flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    for block, part in zip(blocks, flat.split([each.numel() for each in blocks]), strict=True):
        yield block, part.view(block.shape)
