"""The owner: it makes the next version of its fragments from the members' reports.

It has no I/O, clock or thread. When to close a version is the replica's decision.
"""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.buffer_pool import empty_like
from .._utils.memory import zeros
from ..compression.randomness import message_seed
from . import moments, precision, screening
from .codec import Codec, NotFiniteError, as_tensor
from .equations import (
    Change,
    OwnerBuffers,
    after_move,
    decays_in,
    is_at_rest,
    left_out,
    outer_step,
    quantize,
)
from .log import checksum_of
from .messages import Move, Report, mask_of
from .plan import Plan, Slot
from .rates import GAIN_POWER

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
    gauge: screening.Gauge = ()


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
        #: Those that have begun without an outer momentum.
        self.fresh = set(self.buffers)
        self.screen = screening.Screen()

    def _empty_buffers(self) -> dict[int, OwnerBuffers]:
        found, members = {}, self._members
        for slot in self._lease.plan.slots:
            if members[slot.owner] == self._agent:
                size, shape = slot.fragment.size, (len(members), slot.means)
                codes = torch.full(shape, moments.ONE, dtype=torch.uint8, device=_CPU)
                residual = zeros(size, precision.of_residual(slot.dtype), _CPU)
                kind = precision.FACTORS if slot.fragment.is_matrix else torch.float32
                momentum, factors = zeros(size, slot.dtype, _CPU), zeros(slot.factors, kind, _CPU)
                found[slot.index] = OwnerBuffers(momentum, residual, codes, factors)
        return found

    def take_over(self, other: "Owner") -> None:
        """Keep the outer momentum of the fragments that the agent owned under the last lease."""
        plan, old_plan, self.screen = self._lease.plan, other._lease.plan, other.screen
        old = {slot.fragment: slot for slot in old_plan.slots}
        for slot in (plan.slots[index] for index in self.buffers):
            before = old.get(slot.fragment)
            if before and (kept := other.buffers.pop(before.index, None)):
                # The momentum settles at D / (1 - mu), and D grows with the cycle.
                settled = (1 - before.rates(math.inf).mu) / (1 - slot.rates(math.inf).mu)
                factor = settled * plan.cycle / old_plan.cycle
                momentum = torch.mul(kept.momentum, factor, out=empty_like(kept.momentum))
                codes = moments.for_members(kept.moments, other._members, self._members)
                self.buffers[slot.index] = kept._replace(momentum=momentum, moments=codes)
                self.fresh -= {slot.index} if before.index not in other.fresh else set()

    def close(
        self,
        slot: Slot,
        term: int,
        base: int,
        shared: Tensor,
        reports: Mapping[int, Report],
        when: Moment,
        factors: Mapping[int, float] | None = None,
        stepping: Collection[int] = (),
    ) -> Closed:
        """Raises NotFiniteError if the move holds NaN or infinity.

        At the own pace, each report has a factor, and the sum is divided by all members. The
        latest gauges of the `stepping` agents still hold, though they may have no report here.
        """
        lease, fragment, members = self._lease, slot.fragment, self._members
        changes, guides = self._screened(slot, reports, stepping), self.screen.guides
        refused, shares = reports.keys() - changes.keys(), lease.shares
        if factors is not None:
            changes = {k: change for k, change in changes.items() if factors[k]}
            for k, change in changes.items():
                change.values.mul_(factors[k])
        elif refused and changes:
            shares = [share * (k in changes) for k, share in zip(members, shares, strict=True)]
            shares = [share / sum(shares) for share in shares]
            for change in changes.values():  # the gain of a job with so few agents
                change.values.mul_((len(changes) / len(members)) ** GAIN_POWER)
        buffers = self.buffers[slot.index]
        if slot.means:
            told, excess = {}, screening.excess_votes({k: guides[k] for k in changes})
            for k, change in changes.items():
                cycle = reports[k].cycle
                place = slot.means_in(when.cycle if cycle is None else cycle)
                codes = change.side[slot.decay_bytes :]
                told[members.index(k)] = (
                    place,
                    moments.lowered(fragment, place, codes, excess.get(k)),
                )
            buffers = buffers._replace(moments=moments.updated(buffers.moments, told))
        listed = [changes.pop(k, None) for k in members]
        step, buffers, marks = outer_step(slot, listed, shares, buffers, shared, when.steps)
        del listed  # before the next results take their memory
        codec, dropped = lease.codec(slot, len(members), when.steps), left_out(fragment, marks)
        residual = precision.converted(buffers.residual, slot.dtype)
        payload, residual = quantize(fragment, step, residual, lease.zeta, codec, dropped)
        residual = precision.converted(residual, buffers.residual.dtype)
        values = after_move(fragment, shared, codec, payload, marks)
        notes = tuple(sorted({each.note for each in reports.values()} - {()}))
        head = term, slot.index, base + 1, checksum_of(values), codec.seed
        move = Move(*head, payload, marks, notes, mask_of(refused))
        return Closed(move, values, buffers._replace(residual=residual))

    def _screened(
        self, slot: Slot, reports: Mapping[int, Report], stepping: Collection[int]
    ) -> dict[int, Change]:
        """The changes of the reports that are not faulty."""
        resting = {k for k, each in reports.items() if is_at_rest(slot.fragment, each.marks)}
        changes = {}
        for agent in self.screen.passing(reports, resting, stepping):
            with contextlib.suppress(NotFiniteError):
                changes[agent] = _decoded(slot, reports[agent])
        return changes


def _decoded(slot: Slot, report: Report) -> Change:
    """Raises NotFiniteError unless the report is well formed."""
    side, values = as_tensor(report.side), report.payload
    if len(side) != slot.side_bytes or not decays_in(slot, side).isfinite().all():
        raise NotFiniteError
    if not isinstance(values, Tensor):
        if len(values) != slot.nbytes:
            raise NotFiniteError
        values = Codec(slot.compressor, slot.fragment.size, slot.dtype, report.seed).decode(values)
    return Change(values, side, report.marks)
