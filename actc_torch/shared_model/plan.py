"""The plan of a cycle: which fragments each turn sends, to which owners, and in how many bytes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from ..compression import Compressor
from ..compression.compact_eden import compact
from .fragments import (
    Fragment,
    TensorShape,
    assign_owners,
    assign_turns,
    evened_out,
    without_absent,
)
from .moments import count_means
from .rates import OuterRates, TensorKind, outer_rates
from .whitening import count_factors

#: About the bytes that a report and a move take beside their values.
REPORT_HEAD, MOVE_HEAD = 24, 27
_SHARE_OF_ZETA = 0.45  # a residual that is paid back more slowly than it could be adds less noise
_SHARE_OF_MOMENTS = 0.03  # of an agent's message to an owner


class Slot(NamedTuple):
    """A fragment with its owner, its rates and its place in the messages."""

    index: int  # type: ignore[assignment]
    fragment: Fragment
    pieces: slice  # its place among the pieces of all slots
    owner: int  # a position among the agents
    rates: Callable[[float], OuterRates]  # after so many steps of the job
    device: torch.device  # of the parameters
    compressor: Compressor
    nbytes: int  # of its compressed values
    has_decay: bool  # whether the owner applies its weight decay
    means: int  # of the second moment: the number in all, which may be 0
    means_per_turn: int
    is_lookup: bool = False  # its means are those of its rows, and every turn has them all
    factors: int = 0  # the entries of the owner's factors, if it is whitened or has vectors

    @property
    def dtype(self) -> torch.dtype:
        return self.fragment.dtype

    @property
    def decay_dtype(self) -> torch.dtype:
        """A stack has a decay for each matrix, which must be short beside so few values."""
        return torch.bfloat16 if self.fragment.stacked > 1 else torch.float32

    @property
    def decay_bytes(self) -> int:
        return self.has_decay * self.fragment.stacked * self.decay_dtype.itemsize

    @property
    def side_bytes(self) -> int:
        """What an agent tells the owner beside the values: its decay, and a slice of means."""
        return self.decay_bytes + self.means_per_turn

    def means_in(self, cycle: int) -> slice:
        """The slice of the means that travels in the cycle with this number."""
        slices = math.ceil(self.means / self.means_per_turn)
        start = min(cycle % slices * self.means_per_turn, self.means - self.means_per_turn)
        return slice(start, start + self.means_per_turn)


class Turn(NamedTuple):
    """The fragments that are sent after one step of the cycle, by owner."""

    slots: dict[int, list[Slot]]

    def inbound_bytes(self, owner: int) -> int:
        """The reports that each agent sends to this owner."""
        return sum(REPORT_HEAD + slot.nbytes + slot.side_bytes for slot in self.slots[owner])

    def outbound_bytes(self, owner: int) -> int:
        """The moves that this owner sends to each agent."""
        return sum(MOVE_HEAD + slot.nbytes for slot in self.slots[owner])

    def all_slots(self) -> list[Slot]:
        return [slot for slots in self.slots.values() for slot in slots]

    def traffic(self, agents: int, envelope: int) -> list[tuple[int, int]]:
        """For each agent, the bytes that it sends to the owners, and those it sends as one."""
        inbound = {owner: self.inbound_bytes(owner) + envelope for owner in self.slots}
        outbound = {owner: self.outbound_bytes(owner) + envelope for owner in self.slots}
        total = sum(inbound.values())
        return [
            (total - inbound.get(k, 0), (agents - 1) * outbound.get(k, 0)) for k in range(agents)
        ]


class Ownership:
    """The fragments of a model and their owners. They do not depend on the cycle's length.

    The model is cut for all `agents`, present or not. So the loss of one changes no fragment and no
    turn, and the other `members` keep their outer momentum. `weights` has a number for each agent,
    in proportion to which it owns. A member that joined a running job has a rank beyond those, and
    takes whole fragments from the others. The `spared` members own nothing. With `keeps_cut`, the
    fragments do not depend on the `weights` either.
    """

    def __init__(
        self,
        kinds: Sequence[TensorKind],
        compressor: Compressor,
        agents: int,
        members: Sequence[int],
        weights: Sequence[float] | None = None,
        spared: Sequence[int] = (),
        keeps_cut: bool = False,
    ) -> None:
        self.kinds, self.compressor = kinds, compact(compressor)
        self.members, self.agents = list(members), len(members)
        cutting = None if keeps_cut else weights
        agents = len(cutting) if cutting else agents
        everyone = list(_shares(range(agents), cutting).values())
        self.usual_owners = assign_owners([*map(_shape, kinds)], everyone)
        shares = _shares([member for member in members if member not in spared], weights)
        present = without_absent(self.usual_owners, shares)
        if members[-1] >= agents or (weights and keeps_cut):
            present = evened_out(present, shares)
        #: For each fragment, a position among the members.
        self.owners = {fragment: self.members.index(k) for fragment, k in present.items()}
        self.entries = sum(fragment.size for fragment in self.owners)

    def slots(self, cycle: int) -> list[Slot]:
        starts = itertools.accumulate((len(each.pieces) for each in self.owners), initial=0)
        places = enumerate(zip(self.owners, starts, strict=False))
        slots = [self._slot(index, fragment, start, cycle) for index, (fragment, start) in places]
        room = _SHARE_OF_MOMENTS * sum(slot.nbytes for slot in slots)
        slices = max(math.ceil(sum(s.means for s in slots if not s.is_lookup) / room), 1)
        return [
            slot._replace(means_per_turn=math.ceil(slot.means / (1 if slot.is_lookup else slices)))
            for slot in slots
        ]

    def _slot(self, index: int, fragment: Fragment, start: int, cycle: int) -> Slot:
        kinds = [self.kinds[piece.position] for piece in fragment.pieces]
        codec = self.compressor.for_dtype(fragment.dtype)
        means = fragment.rows if kinds[0].is_lookup else count_means(fragment)
        whitens = not kinds[0].is_linear
        return Slot(
            index,
            fragment,
            slice(start, start + len(kinds)),
            owner=self.owners[fragment],
            rates=functools.partial(outer_rates, kinds[0], self.agents, cycle),
            device=kinds[0].device,
            compressor=codec,
            nbytes=codec.nbytes(fragment.size),
            has_decay=kinds[0].owner_decays,
            means=means * any(kind.has_moment or kind.needs_sizes for kind in kinds),
            means_per_turn=0,
            is_lookup=kinds[0].is_lookup,
            factors=len(kinds) if fragment.has_vectors else count_factors(fragment) * whitens,
        )


class Plan:
    """A cycle of `cycle` steps, with up to `parts` turns spread evenly over it.

    Steps are counted from 1, since the recursion began. A turn arrives `delay` steps after it left.
    """

    def __init__(self, ownership: Ownership, cycle: int, parts: int, delay: int) -> None:
        self.ownership, self.cycle, self.delay = ownership, cycle, delay
        self.slots = ownership.slots(cycle)
        slot_of = {slot.fragment: slot for slot in self.slots}
        self.turns = [
            _by_owner([slot_of[fragment] for fragment in fragments])
            for fragments in assign_turns(ownership.usual_owners, parts)
        ]
        #: For the index of each slot, that of its turn.
        self.turn_of = {s.index: k for k, turn in enumerate(self.turns) for s in turn.all_slots()}
        #: The most steps from one turn to the next.
        self.gap = math.ceil(cycle / len(self.turns))

    def step_of(self, number: int) -> int:
        """The step after which a turn leaves. Turns are numbered from 0, through all cycles."""
        return -(-(number + 1) * self.cycle // len(self.turns))

    def turns_by(self, step: float) -> int:
        """The number of turns that have left after so many steps."""
        return max(int(step), 0) * len(self.turns) // self.cycle

    def turn(self, number: int) -> Turn:
        return self.turns[number % len(self.turns)]

    def bytes_per_cycle(self, envelope: int) -> list[int]:
        """What each agent sends, with so many bytes around each message."""
        traffic = [turn.traffic(self.ownership.agents, envelope) for turn in self.turns]
        return [sum(map(sum, own)) for own in zip(*traffic, strict=True)]

    def usual_zeta(self, compressor: Compressor) -> float:
        omega = compressor.typical_omega(max(slot.fragment.size for slot in self.slots))
        return _SHARE_OF_ZETA / (1 + omega)

    def describe(self) -> list:
        """All that the agents must have in common for their messages to fit, as JSON."""
        return [
            [[slot.index, slot.owner, slot.nbytes, slot.side_bytes] for slot in turn.all_slots()]
            for turn in self.turns
        ]


def _shape(kind: TensorKind) -> TensorShape:
    """The matrices of a stack share their rates."""
    family = kind.is_shortened, kind.owner_decays, kind.has_moment, kind.is_adaptive
    return kind.shape._replace(family=family if kind.may_stack else None)


def _shares(agents: Sequence[int], weights: Sequence[float] | None) -> dict[int, float]:
    """Shares that sum to 1. They are equal if no weights were given, or if all of these are 0."""
    given = {k: weights[k] if weights and k < len(weights) else 1.0 for k in agents}
    total = sum(given.values())
    return {k: given[k] / total if total else 1 / len(agents) for k in agents}


def _by_owner(slots: Sequence[Slot]) -> Turn:
    turn = Turn({})
    for slot in sorted(slots, key=lambda slot: (slot.owner, slot.index)):
        turn.slots.setdefault(slot.owner, []).append(slot)
    return turn
