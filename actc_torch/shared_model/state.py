"""An agent's state under the shared-model recursion, and its ties to the parameters.

All buffers are on the CPU, wherever the parameters are.
"""

import functools
import math
import threading
from collections import deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.buffer_pool import empty_like
from .._utils.host_copies import Download
from .._utils.memory import zeros
from ..compression.packing import as_bytes
from ..gossip.backends.staging import Pending
from ..gossip.recursions.base import RecursionState
from ..parameters.layout import Layout
from . import moments
from .equations import OwnerBuffers, decay_in
from .history import History, Move
from .plan import Plan, Slot
from .short_steps import ShortSteps
from .storage import HostCopy, add_to, as_stored, blocks_of, copy_all, joined

_CPU = torch.device("cpu")
# A change is an edit if it is so many times the last cycle's, and this share of the tensor.
_FAR, _LEAST_EDIT = 2.5, 0.01
_LEAST_FIRST_EDIT = 0.4  # the share, until a cycle is known


class Departure(NamedTuple):
    """What a fragment's turn starts from. With it, a resumed agent can repeat the turn."""

    weights: Tensor  # w_k, as it was then
    side: Tensor  # the bytes that go to the owner beside the values


class Arrival(NamedTuple):
    """The result of a fragment's turn."""

    shared: Tensor  # s
    residual: Tensor  # r_k
    owner: OwnerBuffers | None  # if this agent is the owner
    own_move: Tensor  # what is added to the weights
    distance: float  # |d_k|^2
    logged: tuple[Move, int] | None  # for the history: the move, and the version that it leads to


class SharedModel(RecursionState):
    """The shared model, the residuals and the outer momentum of one agent."""

    # From a start on. Arrivals change them in place.
    _shared: HostCopy
    _residual: HostCopy

    def __init__(
        self,
        plan: Plan,
        layout: Layout,
        agent: int,
        shares: Sequence[float],  # of each member's data in the objective
        zeta: float,
        inner: ShortSteps | None,
        keeps_history: bool = False,
    ) -> None:
        self.plan, self.layout = plan, layout
        #: Of this agent, among those that are present.
        self.position = plan.ownership.members.index(agent)
        self.shares, self.zeta, self._inner = shares, zeta, inner
        #: The steps since this recursion began.
        self.steps = 0
        #: By the index of a slot. An arrival replaces the tensors, and never changes them.
        self.owned: dict[int, OwnerBuffers] = {}
        self._history: History | None = None
        self._unwritten, self._writing = deque[tuple[Slot, Arrival]](), threading.Lock()
        self._keeps_history = keeps_history
        self._first_tensors = [slot.fragment.pieces[0].position for slot in plan.slots]
        #: The weight decay that each slot's next turn will report.
        self.decays = np.zeros(len(plan.slots))
        self._distances = np.zeros(len(plan.slots))
        #: For each slot, the size and the type of each of its pieces.
        self.precisions = [
            [(block.numel(), block.dtype) for block in blocks_of(slot.fragment, layout.views)]
            for slot in plan.slots
        ]

    # ---- the buffers. Whoever reads them first writes the arrivals in, which is mostly the
    # background thread.

    @property
    def shared(self) -> HostCopy:
        self._write_arrivals()
        return self._shared

    @property
    def residual(self) -> HostCopy:
        self._write_arrivals()
        return self._residual

    @property
    def history(self) -> History | None:
        self._write_arrivals()
        return self._history

    def _write_arrivals(self) -> None:
        with self._writing:
            while self._unwritten:
                slot, arrival = self._unwritten.popleft()
                if self._history and arrival.logged:
                    move, version = arrival.logged
                    self._history.apply(slot.fragment, move, arrival.shared, version)
                else:
                    self._shared.write(slot.fragment, arrival.shared)
                self._residual.write(slot.fragment, arrival.residual)

    # ---- a turn

    def count_step(self) -> None:
        self.steps += 1
        if self._inner:
            self.decays += self._inner.take_decays()[self._first_tensors]

    def depart(self, slot: Slot, cycle: int, is_suspended: bool) -> Pending[Departure]:
        """Begin to copy what the turn needs. An agent that `is_suspended` reports no change."""
        decay, self.decays[slot.index] = self.decays[slot.index], 0
        return self.read(slot, cycle, decay, is_suspended)

    def read(
        self, slot: Slot, cycle: int, decay: float, is_suspended: bool = False
    ) -> Pending[Departure]:
        """`depart`, with no change to this agent's state."""
        blocks = blocks_of(slot.fragment, self.layout.views)
        if is_suspended:
            blocks = [as_stored(self.shared.read(slot.fragment), self.precisions[slot.index])]
        weights, side = Download(blocks), [torch.empty(0, dtype=torch.uint8, device=_CPU)]
        if slot.has_decay:
            side.append(as_bytes(torch.from_numpy(np.array([decay], np.float32))))
        codes = moments.read_codes(slot.fragment, self._inner) if slot.means else None

        @functools.cache
        def finish() -> Departure:
            means = [codes.finish()[slot.means_in(cycle)]] if codes else []
            return Departure(joined(weights.result(), slot.dtype), torch.cat([*side, *means]))

        return Pending(finish, lambda: weights.is_ready() and (not codes or codes.is_ready()))

    def arrive(self, slot: Slot, arrival: Arrival, is_suspended: bool) -> None:
        self._unwritten.append((slot, arrival))
        self._distances[slot.index] = arrival.distance
        if arrival.owner:
            self.owned[slot.index] = arrival.owner
        if not is_suspended:
            add_to(blocks_of(slot.fragment, self.layout.views), arrival.own_move)

    def take_back(self, slot: Slot, departure: Departure) -> None:
        """The fragment's turn will never arrive. Its next turn reports for both."""
        if slot.has_decay:
            self.decays[slot.index] += decay_in(departure.side)

    # ---- starting, and changing to another plan

    def start(self) -> None:
        self.start_at(HostCopy.of_parameters(self.layout))

    def start_at(
        self, shared: HostCopy, residual: HostCopy | None = None, history: History | None = None
    ) -> None:
        """It keeps the arguments, and copies nothing. `shared` is the same on all agents."""
        self._shared, self._residual = shared, residual or HostCopy(self.layout)
        if self._keeps_history:
            self._history = history or History(shared)
            self._history.track(slot.fragment for slot in self.plan.slots)
        for slot in self.plan.slots:
            if slot.owner == self.position:
                empty = zeros(slot.fragment.size, slot.dtype, _CPU)
                shape = self.plan.ownership.agents, slot.means
                codes = torch.full(shape, moments.ONE, dtype=torch.uint8, device=_CPU)
                self.owned[slot.index] = OwnerBuffers(empty, empty, codes)

    def take_over(self, other: "SharedModel") -> None:
        """In place of `start`, go on from another plan that has nothing in flight."""
        self.start_at(other.shared, other.residual, other.history)
        old = {slot.fragment: slot for slot in other.plan.slots}
        members = other.plan.ownership.members, self.plan.ownership.members
        for slot in self.plan.slots:
            if (before := old.get(slot.fragment)) is None:
                continue
            self.decays[slot.index] = other.decays[before.index]
            if slot.owner == self.position and (kept := other.owned.pop(before.index, None)):
                # The momentum settles at D / (1 - mu), and D grows with the cycle.
                settled = (1 - before.rates(math.inf).mu) / (1 - slot.rates(math.inf).mu)
                factor = settled * self.plan.cycle / other.plan.cycle
                momentum = torch.mul(kept.momentum, factor, out=empty_like(kept.momentum))
                codes = moments.for_members(kept.moments, *members)
                self.owned[slot.index] = OwnerBuffers(momentum, kept.residual, codes)

    def surrender(self) -> HostCopy:
        """Free all else, and return the shared model. No turn may follow."""
        self._write_arrivals()
        del self._residual
        self.owned, self._history = {}, None
        return self._shared

    def restore_start(self) -> None:
        """Set the parameters to the shared model."""
        self.layout.follow()
        copy_all(self.layout.views, self.shared.tensors)

    # ---- looking at the state

    def buffers(self) -> list[Tensor]:
        """The shared model comes first, in an order that does not depend on the plan."""
        owned = [tensor for index in sorted(self.owned) for tensor in self.owned[index]]
        counters = torch.from_numpy(np.array([self.steps, *self.decays, *self._distances]))
        return [*self.shared.flat, *self.residual.flat, *owned, counters]

    def restore(self, saved: Sequence[Tensor]) -> None:
        """It keeps the tensors, and copies nothing that is on the CPU."""
        saved, count = [tensor.cpu() for tensor in saved], len(self.layout.dtypes)
        shared, residual = (HostCopy(self.layout, saved[k : k + count]) for k in (0, count))
        self.start_at(shared, residual)
        for place, index in enumerate(sorted(self.owned)):
            self.owned[index] = OwnerBuffers(*saved[2 * count + 3 * place :][:3])
        self.steps = int(saved[-1][0])
        self.decays, self._distances = saved[-1][1:].numpy().reshape(2, -1).copy()

    def far_from_shared(self, positions: Collection[int]) -> list[int]:
        """Those of these tensors that are much further from s than a cycle of steps takes them."""
        usual = dict.fromkeys(positions, 0.0)
        for slot in self.plan.slots:
            for piece in slot.fragment.pieces:
                if piece.position in usual:
                    share = len(piece.rows) / slot.fragment.rows
                    usual[piece.position] += share * self._distances[slot.index]
        far = []
        for position, squared in usual.items():
            shared = self.shared.tensors[position]
            distance = float((self.layout.views[position].cpu() - shared).square().sum())
            least = (_LEAST_EDIT if squared else _LEAST_FIRST_EDIT) ** 2 * float(
                shared.square().sum()
            )
            if distance > max(_FAR**2 * squared, least) > 0:
                far.append(position)
        return far

    def disagreement(self) -> float:
        """How far an agent goes alone in a cycle."""
        tensors = self.shared.tensors  # a sample of each will do, and the model may be large
        length = sum(t.numel() * float(_sample(t).square().mean()) for t in tensors if t.numel())
        return float(self._distances.sum() / length) ** 0.5 if length else 0.0


def _sample(tensor: Tensor) -> Tensor:
    return tensor.view(-1)[:: tensor.numel() // 4096 | 1]
