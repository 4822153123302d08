"""The cost model of the shared model: the cycle that fits a link or a bit budget."""

import functools
import math
import statistics
import time
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch

from .._utils.buffer_pool import empty, empty_like
from ..cluster.conditions import COUNTS, SAME_RATE, Candidate, Conditions
from ..cluster.probe import HEADERS
from ..compression import make_compressor
from ..options import Options
from ..transport.base import ENVELOPE
from .codec import Codec
from .equations import Change, OwnerBuffers, outer_step, quantize
from .messages import Marks
from .moments import ONE
from .plan import Ownership, Plan
from .rates import TensorKind

SHORTEST_CYCLE = 4  # a shorter one trains no better, and takes more of the processor
#: Each compressor, with the longest cycle in which its precision is worth its bytes.
_PRECISIONS = (("eden:2", 14), ("eden:1", math.inf))
# In the staleness, which was fitted to simulated runs.
_COST_OF_DELAY, _COST_OF_BITS = 1.3, {"eden:4": 0.5, "eden:2": 0.5}

# With a bit budget.
_SHARE_OF_ENVELOPES = 0.02  # of the bytes, up to which more turns are worth having
_LEAST_DELAY, _STEPS_PER_DELAY = 2, 16

# On a link.
_PACKETS = 300  # bytes of TCP's own around a short message: its headers and its acknowledgements
_HEADROOM = 1.25  # the share of a step that may go to waiting is kept for hiccups
# The shares of the time for which a link and the background thread may work. Above them, turns
# queue behind each other, and the thread slows the training loop.
_BUSIEST_LINK, _BUSIEST_THREAD = 0.8, 0.7
# Of `overhead`, for work on the loop's cores. It is timed at its best, and evicts the caches.
_SHARE_OF_SPARE = 0.4

_FEWEST_TIMED, _MOST_TIMED = 2, 5  # repeats; the first one pays for loading the libraries
_ENOUGH = 0.1  # seconds


class _Layout(NamedTuple):
    """The options that decide which messages a cycle has."""

    compressor: Any
    ownership: tuple[float, ...] | None
    parts: int


class CycleModel:
    """Predicts the traffic and the time of the shared model, and chooses its options."""

    def __init__(
        self,
        given: Options,
        tunable: Collection[str],
        kinds: Sequence[TensorKind],
        members: Sequence[int],
        agents: int,  # for which the model is cut
        spared: Sequence[int] = (),  # the members that own nothing
        envelope: int = ENVELOPE,
    ) -> None:
        self._envelope = envelope
        self._given, self._tunable, self._kinds = given, tunable, kinds
        self._members, self._agents, self._spared = members, agents, spared
        self._precisions = (
            _PRECISIONS if "compressor" in tunable else [(given.compressor, math.inf)]
        )
        self._ownership = functools.cache(self._find_ownership)
        self._plan = functools.cache(self._make_plan)

    def _find_ownership(self, compressor: Any, shares: tuple[float, ...] | None) -> Ownership:
        codec, keeps_cut = make_compressor(compressor), self._given.pace == "own"
        return Ownership(
            self._kinds, codec, self._agents, self._members, shares, self._spared, keeps_cut
        )

    def _make_plan(self, layout: _Layout) -> Plan:
        """Its messages are the same for any length of the cycle."""
        return Plan(self._ownership(*layout[:2]), layout.parts, layout.parts, 0)

    def typical_plan(self) -> Plan:
        return self._plan(_Layout(self._precisions[-1][0], self._given.ownership, 1))

    # ---- within a number of bytes

    def within(self, bytes_per_step: float) -> Candidate:
        """The best cycle in which no agent sends more than this."""
        is_free = "delay" in self._tunable
        shortest = max(SHORTEST_CYCLE, 0 if is_free else self._given.delay)
        for compressor, longest in self._precisions:
            layout = _Layout(compressor, self._given.ownership, 1)
            payload = max(self._plan(layout).bytes_per_cycle(0))
            envelopes = self._most_bytes(layout) - payload
            cycle = max(math.ceil((payload + envelopes) / bytes_per_step), shortest)
            # A turn also costs packets and processor time, however short its envelopes are.
            letters = envelopes / self._envelope
            parts = min(max(int(_SHARE_OF_ENVELOPES * payload / letters / ENVELOPE), 1), cycle)
            layout = layout._replace(parts=parts)
            cycle = max(math.ceil(self._most_bytes(layout) / bytes_per_step), cycle)
            if cycle <= longest:
                break
        delay = max(_LEAST_DELAY, cycle // _STEPS_PER_DELAY) if is_free else self._given.delay
        return self._candidate(layout, cycle, delay, 0.0)

    def _most_bytes(self, layout: _Layout) -> int:
        return max(self._plan(layout).bytes_per_cycle(self._envelope))

    # ---- on a link

    def best(self, conditions: Conditions) -> Candidate:
        """The least stale cycle whose messages and work hide behind the computing."""
        conditions = conditions.without_encoding()
        pace = conditions.longest_step(self._given.overhead) / _HEADROOM
        spare = conditions.longest_step(self._given.overhead) - conditions.compute
        shares = self.shares(conditions.uplinks) if "ownership" in self._tunable else None
        for compressor, longest in self._precisions:
            found: list[Candidate] = []
            for parts in COUNTS:
                layout = _Layout(compressor, shares or self._given.ownership, parts)
                link, thread, turn = self._seconds(layout, conditions)
                needed = max(link / _BUSIEST_LINK, thread / _BUSIEST_THREAD)
                is_free = "delay" in self._tunable
                delay = math.ceil(turn / _BUSIEST_LINK / pace) if is_free else self._given.delay
                steps = max(
                    needed / pace, conditions.contention * thread / (_SHARE_OF_SPARE * spare)
                )
                cycle = max(math.ceil(steps), SHORTEST_CYCLE, delay)
                if parts > min(cycle, len(self._plan(layout).slots)):
                    break
                step = self._step_seconds(layout, cycle, delay, conditions)
                found.append(self._candidate(layout, cycle, delay, step))
                if cycle > 2 * longest:  # more turns will not make it fit
                    break
            # With a delay that was given, more turns may be needed to keep the pace.
            limit = max(min(each.step_seconds for each in found), _HEADROOM * pace)
            best = min((e for e in found if e.step_seconds <= limit), key=lambda e: e.staleness)
            if best.choice["cycle"] <= longest:
                break
        return best

    def assess(self, options: Options, conditions: Conditions | None) -> Candidate:
        layout = _Layout(options.compressor, options.ownership, options.parts)
        cycle, delay = options.cycle, options.delay
        step = self._step_seconds(layout, cycle, delay, conditions) if conditions else 0.0
        return self._candidate(layout, cycle, delay, step)

    def _step_seconds(self, layout: _Layout, cycle: int, delay: int, found: Conditions) -> float:
        link, thread, turn_seconds = self._seconds(layout, found := found.without_encoding())
        if not delay:
            return found.compute + len(self._plan(layout).turns) * turn_seconds / cycle
        turns_waited = min(len(self._plan(layout).turns), cycle / delay)
        waited = turns_waited * max(turn_seconds - delay * found.compute, 0) / cycle
        slowed = max(waited, found.contention * thread / cycle)
        return max(found.compute + slowed, link / cycle, thread / cycle)

    def _seconds(self, layout: _Layout, conditions: Conditions) -> tuple[float, float, float]:
        """How long a cycle keeps the busiest link and thread working, and the longest turn."""
        plan, agents = self._plan(layout), len(self._members)
        per_byte = [HEADERS / (rate * conditions.share) for rate in conditions.uplinks]
        as_agent, as_owner = conditions.work
        links, threads, longest = [0.0] * agents, [0.0] * agents, 0.0
        for turn in plan.turns:
            traffic = turn.traffic(agents, self._envelope + _PACKETS)
            owned = [sum(s.fragment.size for s in turn.slots.get(k, ())) for k in range(agents)]
            inward = outward = 0.0
            for k, (to_owners, as_an_owner) in enumerate(traffic):
                links[k] += (to_owners + as_an_owner) * per_byte[k]
                threads[k] += sum(owned) * as_agent + owned[k] * as_owner
                inward = max(inward, to_owners * per_byte[k])
                outward = max(outward, owned[k] * as_owner + as_an_owner * per_byte[k])
            longest = max(longest, inward + outward + sum(owned) * as_agent)
        return max(links), max(threads), longest + 2 * conditions.latency

    def shares(self, uplinks: Sequence[float]) -> tuple[float, ...] | None:
        """The ownership under which all uplinks finish together, or None if that is equal shares.

        An agent that owns the share f sends 1 + f (N - 2) messages of the whole model.
        """
        usual, agents = statistics.median(uplinks), len(uplinks)
        if agents <= 2 or not math.isfinite(usual) or self._spared:
            return None
        rates = [1.0 if SAME_RATE <= r / usual <= 1 / SAME_RATE else r / usual for r in uplinks]
        rates = [min(rate, agents) for rate in rates]
        if set(rates) == {1.0}:
            return None
        owners = sorted(rates, reverse=True)
        while (span := (agents - 2 + len(owners)) / math.fsum(owners)) * owners[-1] < 1:
            owners.pop()
        shares = [round(max(span * rate - 1, 0) / (agents - 2) * agents, 1) for rate in rates]
        by_rank = dict(zip(self._members, shares, strict=True))
        return tuple(by_rank.get(k, 1.0) for k in range(max(self._agents, self._members[-1] + 1)))

    # ---- the choice

    def provisional(self, cycle: int) -> dict[str, Any]:
        """Options under which nothing is sent for so many steps."""
        layout = _Layout(self._precisions[-1][0], self._given.ownership, 1)
        delay = _LEAST_DELAY if "delay" in self._tunable else self._given.delay
        return self._candidate(layout, max(cycle, delay), delay, 0.0).choice

    def _candidate(self, layout: _Layout, cycle: int, delay: int, step: float) -> Candidate:
        options = {
            "topology": "complete",
            "compressor": layout.compressor,
            "cycle": cycle,
            "parts": layout.parts,
            "delay": delay,
            "ownership": layout.ownership and list(layout.ownership),
        }
        choice = {k: v for k, v in options.items() if k in self._tunable and v is not None}
        if self._given.drift_correction:
            choice["drift_correction"] = False
        spec = make_compressor(layout.compressor).spec
        staleness = cycle * _COST_OF_BITS.get(spec, 1.0) + _COST_OF_DELAY * delay
        return Candidate(choice, staleness, step, self._most_bytes(layout) / cycle)


def time_work(plan: Plan) -> tuple[float, float]:
    """On made-up values: the seconds for each entry of a turn, and the further for each owned."""
    by_size = sorted(plan.slots, key=lambda slot: slot.fragment.size)
    sizes = torch.tensor([slot.fragment.size for slot in by_size], device="cpu")
    slot = by_size[int((2 * sizes.cumsum(0) < sizes.sum()).sum())]  # it holds the median entry
    size, agents = slot.fragment.size, plan.ownership.agents
    generator = torch.Generator().manual_seed(0)
    values = empty(size, slot.dtype).normal_(generator=generator)
    codes = torch.full((agents, slot.means), ONE, dtype=torch.uint8, device="cpu")
    codec = Codec(slot.compressor, size, slot.dtype, 0)
    factors = empty(slot.factors, torch.float32).zero_()
    owner = OwnerBuffers(values, values, codes, factors)
    side = torch.zeros(slot.side_bytes, dtype=torch.uint8, device="cpu")
    timings: list[tuple[float, float]] = []
    while len(timings) < (
        _MOST_TIMED if size * sum(map(sum, timings)) < _ENOUGH else _FEWEST_TIMED
    ):
        start = time.perf_counter()
        change = torch.mul(values, 0.5, out=empty_like(values))
        payload = quantize(slot.fragment, change, values, 0.5, codec, b"")[0]
        torch.sub(codec.decode(payload, values), values, out=change)
        middle = time.perf_counter()
        changes = [Change(codec.decode(payload), side, Marks()) for _ in range(agents)]
        move = outer_step(slot, changes, [1 / agents] * agents, owner, values, 0)[0]
        quantize(slot.fragment, move, values, 0.5, codec, b"")
        timings.append(((middle - start) / size, (time.perf_counter() - middle) / size))
    return min(timings, key=sum)
