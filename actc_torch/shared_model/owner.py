"""The owner: it gathers the reports on its fragments, and appends the next version to their logs.

It has no I/O, clock or thread. At the *common pace* it closes a version once every member has
reported.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.buffer_pool import empty_like
from .._utils.memory import zeros
from ..compression.randomness import message_seed
from ..transport.frames import NOT_FINITE, rejected
from . import moments
from .codec import Codec, NotFiniteError, as_tensor
from .equations import Change, OwnerBuffers, after_move, decays_in, left_out, outer_step, quantize
from .log import checksum_of
from .messages import Move, Report
from .plan import Plan, Slot

_CPU = torch.device("cpu")


class Lease(NamedTuple):
    """What the members have agreed on: who owns which fragment, and how all of them compute."""

    plan: Plan
    shares: list[float]  # of each member's data in the objective
    zeta: float
    seed: int

    def codec(self, slot: Slot, stream: int, steps: int) -> Codec:
        """`stream` is the sender's position among the members, or their number for a move."""
        seed = message_seed(self.seed, stream, steps, slot.index)
        return Codec(slot.compressor, slot.fragment.size, slot.dtype, seed)


class Moment(NamedTuple):
    """When a fragment's turn left, and what the agent had to tell all others then."""

    steps: int  # of the job
    cycle: int  # its number
    note: tuple[int, ...] = ()


class Closed(NamedTuple):
    """A new version. The owner keeps its old buffers until the move is applied."""

    move: Move
    values: Tensor
    buffers: OwnerBuffers


class Owner:
    """One agent's state for the fragments that it owns under a lease."""

    def __init__(self, lease: Lease, agent: int, buffers: dict[int, OwnerBuffers] | None = None):
        self._lease, self._agent = lease, agent
        self._members = lease.plan.ownership.members
        #: By the index of a slot. A move replaces the tensors, and never changes them.
        self.buffers = self._empty_buffers() if buffers is None else buffers
        self._reports = defaultdict[tuple[int, int], dict[int, Report]](dict)

    def _empty_buffers(self) -> dict[int, OwnerBuffers]:
        found, members = {}, self._members
        for slot in self._lease.plan.slots:
            if members[slot.owner] == self._agent:
                empty, shape = (
                    zeros(slot.fragment.size, slot.dtype, _CPU),
                    (len(members), slot.means),
                )
                codes = torch.full(shape, moments.ONE, dtype=torch.uint8, device=_CPU)
                found[slot.index] = OwnerBuffers(empty, empty, codes)
        return found

    def take_over(self, other: "Owner") -> None:
        """Keep the outer momentum of the fragments that the agent owned under the last lease."""
        plan, old_plan = self._lease.plan, other._lease.plan
        old = {slot.fragment: slot for slot in old_plan.slots}
        for slot in (plan.slots[index] for index in self.buffers):
            before = old.get(slot.fragment)
            if before and (kept := other.buffers.pop(before.index, None)):
                # The momentum settles at D / (1 - mu), and D grows with the cycle.
                settled = (1 - before.rates(math.inf).mu) / (1 - slot.rates(math.inf).mu)
                factor = settled * plan.cycle / old_plan.cycle
                momentum = torch.mul(kept.momentum, factor, out=empty_like(kept.momentum))
                codes = moments.for_members(kept.moments, other._members, self._members)
                self.buffers[slot.index] = OwnerBuffers(momentum, kept.residual, codes)

    def forget_reports(self) -> None:
        self._reports.clear()

    def take(self, sender: int, report: Report) -> None:
        """A second copy of a report only replaces the first."""
        self._reports[report.fragment, report.base][sender] = report

    def awaited(self, index: int, base: int) -> list[int]:
        """The other members whose reports on that version are missing."""
        have = self._reports.get((index, base), {})
        return [k for k in self._members if k != self._agent and k not in have]

    def close(
        self, slot: Slot, term: int, base: int, shared: Tensor, own: Change, when: Moment
    ) -> Closed:
        """Once nobody is awaited. Raises NotFiniteError if the move holds NaN or infinity."""
        lease, fragment = self._lease, slot.fragment
        reports = self._reports.pop((slot.index, base), {})
        changes = [
            own if k == self._agent else self._decode(slot, k, reports[k], when.steps)
            for k in self._members
        ]
        step, buffers, marks = outer_step(
            slot, changes, lease.shares, self.buffers[slot.index], shared, when.cycle, when.steps
        )
        del changes  # before the next results take their memory
        codec, dropped = (
            lease.codec(slot, len(self._members), when.steps),
            left_out(fragment, marks),
        )
        payload, residual = quantize(fragment, step, buffers.residual, lease.zeta, codec, dropped)
        values = after_move(fragment, shared, codec, payload, marks)
        notes = tuple(sorted({when.note, *(each.note for each in reports.values())} - {()}))
        move = Move(
            term, slot.index, base + 1, checksum_of(values), codec.seed, payload, marks, notes
        )
        return Closed(move, values, buffers._replace(residual=residual))

    def _decode(self, slot: Slot, sender: int, report: Report, steps: int) -> Change:
        if (len(report.payload), len(report.side)) != (slot.nbytes, slot.side_bytes):
            raise rejected(sender, f"round {steps}", "has the wrong length")
        codec = Codec(slot.compressor, slot.fragment.size, slot.dtype, report.seed)
        try:
            if not decays_in(slot, side := as_tensor(report.side)).isfinite().all():
                raise NotFiniteError
            return Change(codec.decode(report.payload), side, report.marks)
        except NotFiniteError:
            raise rejected(sender, f"round {steps}", NOT_FINITE) from None
