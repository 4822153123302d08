"""The turns of the own pace, in which a version has the reports that have come in time.

- An agent has at most one report on a fragment in flight. The owner's ledger says which version has
  dealt with it, so it counts once, whatever is lost.
- The owner closes a version when every awaited agent has reported. Once most of them have, it waits
  for a short *grace* at most. A late report joins the next version.
- A move is applied as soon as it comes, whatever the training loop is doing. What that means for
  the agent's own weights piles up in an `Arrival`, until the loop takes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.buffer_pool import empty_like
from ...compression import Compressor
from ..codec import NotFiniteError
from ..equations import Departure
from ..log import checksum_of
from ..messages import UNKNOWN, Answer, Mail, Move, Pulse, Report, mask_of, ranks_in
from ..owner import Moment
from ..replica import Replica
from ..screening import Gauges
from ..weights import HostCopy
from .clock import Clock

#: A change is dropped if the fragment has gone through more versions without it.
STALE = 32
_GRACE = 0.25  # of a cycle
_STRAGGLERS = 0.2  # seconds, in place of that while the clock stands still
# The first agent to report waits for a second, by which it can be judged: so many cycles at most,
# or so many seconds once the clock stands still.
_UNJUDGED_CYCLES, _UNJUDGED_SECONDS = 8, 2.0
_ASKED_BYTES = 2**24  # of the values that are asked for at once, behind which moves may queue
_KNOWN_MOMENTUM = 0.7  # of the last move, which is noisy


class Flight(NamedTuple):
    """A report that no version has dealt with yet."""

    report: Report
    departure: Departure  # with d_k for the weights, which is empty once the agent has dropped it
    distances: np.ndarray
    measured: tuple[float, float]


@dataclass
class Arrival:
    """All that has happened to a fragment since the training loop last looked."""

    values: Tensor | None = None  # to add to the weights
    is_whole: bool = False  # they replace the weights instead, and so drop the agent's change
    versions: int = 0
    closed: tuple[int, int] = (UNKNOWN, 0)  # the term and the cycle of the last move
    #: The agent's report, if it has counted, was refused or dropped, or has to be made again.
    counted: Flight | None = None
    dropped: Flight | None = None
    returned: Departure | None = None
    refused: set[int] = field(default_factory=set)  # the agents whose reports were faulty


@dataclass
class _Gathering:
    """The reports that an owner holds for a fragment's next version."""

    reports: dict[int, Report] = field(default_factory=dict)
    cycle: int = 0  # the first that it has not closed
    opened_at: float = 0.0  # when the first came, in seconds
    deadline: float | None = None  # a position on the clock

    @property
    def closing(self) -> int:
        """The cycle that the version would close."""
        return max(self.cycle, *(report.cycle or 0 for report in self.reports.values()))


class OwnReplica(Replica):
    """A replica that waits for nobody. The loop's thread pops its `arrivals` without a lock."""

    clock: Clock

    def __init__(self, agent: int, shared: HostCopy, given: Compressor, keeps_moves: bool) -> None:
        super().__init__(agent, shared, given, keeps_moves)
        self.arrivals: dict[int, Arrival] = {}
        #: The fragments that the loop has copied, and whose arrivals it leaves until `report`.
        self.departing = set[int]()
        #: From a refusal until a report passes. Its steps do not count meanwhile.
        self.is_screened = False
        #: An owner that may have been left behind must not take its copy away from the job's.
        self.may_close = True
        #: An agent that will leave, and fetch as a newcomer, would drop the members' answers.
        self.may_ask = True
        self._flights: dict[int, Flight] = {}
        self._gatherings: dict[int, _Gathering] = {}
        self._asked = set[int]()

    # ---- terms

    def begin_term(self, term: int, members: Sequence[int]) -> Mail:
        self._gatherings, self._asked = {}, set()
        self.clock.keep_only(members)
        self.clock.members, self.clock.cycle = (
            self.lease.plan.ownership.agents,
            self.lease.plan.cycle,
        )
        return super().begin_term(term, members) + self._pulse()

    def leave(self) -> None:
        """The job has gone on without this agent, so only checksums can place its copy."""
        self.term, self.is_settled, self._peers, self._early = UNKNOWN, False, [], []
        self._positions, self._mending, self._gatherings = {}, {}, {}
        self.clock.keep_only(())
        self.gauges = Gauges()
        for log in self.logs:
            log.restart(UNKNOWN, log.checksum)

    def _settle(self) -> Mail:
        return [] if self.term == UNKNOWN else super()._settle()

    def _go_on(self) -> Mail:
        for index in [k for k, each in self._flights.items() if each.report.term != self.term]:
            self._return(index, self._flights.pop(index).departure)
        for index in self.owner.fresh:
            self._guess_momentum(index)
        self.owner.fresh = set()
        return self.tick()

    def _guess_momentum(self, index: int) -> None:
        """The last owner's is gone. But in a steady state, a move is eta times the momentum."""
        slot, buffers = self.lease.plan.slots[index], self.owner.buffers[index]
        for move in self.logs[index].latest:
            step = self.after(torch.zeros_like(buffers.momentum), [move])
            if step is not None and not move.marks.edited:
                factor = _KNOWN_MOMENTUM / slot.rates(self.clock.position()).eta
                self.owner.buffers[index] = buffers._replace(momentum=step.mul_(factor))

    def repeat(self) -> Mail:
        self._asked = set()
        mail = super().repeat() + self._pulse(must=True)
        for index, flight in self._flights.items():
            if flight.report.term == self.term and self._owner_of(index) != self.agent:
                mail.append((self._owner_of(index), flight.report))
        return mail

    def tick(self) -> Mail:
        """Time has passed."""
        mail = self._pulse()
        waiting = [index for index, each in self._gatherings.items() if each.reports]
        return mail + [each for index in waiting for each in self._advance(index)]

    def _pulse(self, must: bool = False) -> Mail:
        clock = self.clock
        speed = clock.usual_speed * (clock.is_stepping and self.is_settled and not self.is_screened)
        is_prompt = bool(speed) and 2 * clock.step_length() <= clock.cycle
        is_prompt |= bool(self.departing) and self.agent in clock.awaited()  # its last reports
        pulse = clock.pulse(self.term, speed, is_prompt, must)
        return [(peer, pulse) for peer in self._peers] if pulse else []

    def _receive(self, sender: int, message: Report | Move | Pulse) -> Mail:
        if isinstance(message, Pulse):
            self.clock.hear(sender, message)
            return self.tick()
        if isinstance(message, Report):
            return self._gather(sender, message)
        index, log = message.fragment, self.logs[message.fragment]
        if sender not in self._positions:  # once that is repeated, it shows the gap
            return []
        versions = self._positions[sender]
        versions[index] = max(versions[index], message.version)
        if message.version <= log.version or index in self._mending:
            return []
        if message.version > log.version + 1 or log.version == UNKNOWN:
            return self._fill_gaps()
        values = self.after(self.shared.read(self.fragments[index]), [message])
        if values is None or checksum_of(values) != message.checksum:
            return self._mend(index, message.version)
        log.append(message)
        self._write(index, values, [message])
        return []

    # ---- gaps

    def _fill_gaps(self) -> Mail:
        """A few at a time, since the job goes on meanwhile."""
        if len(self._positions) < len(self._peers) or not self.may_ask:
            return []
        gaps, mail = self._gaps(), Mail()
        self._asked &= gaps.keys()
        room = _ASKED_BYTES - sum(self.fragments[index].nbytes for index in self._asked)
        for index in sorted(gaps.keys() - self._asked - self._mending.keys()):
            if room > 0:
                room -= self.fragments[index].nbytes
                self._asked.add(index)
                mail.append((gaps[index], self.ask(index)))
        return mail + self._settle()

    def _take_answer(self, sender: int, answer: Answer) -> Mail:
        self._asked.discard(answer.fragment)
        mail = super()._take_answer(sender, answer)
        self._asked.update([answer.fragment] if mail else [])
        return mail + self._fill_gaps()

    def _ask_next(self, index: int) -> Mail:
        """An owner whose copy nobody could mend hands it to all, since no move may follow."""
        ask, peers = self._mending[index]
        mail = super()._ask_next(index)
        if peers or self._owner_of(index) != self.agent:
            return mail
        answer = self.answer(ask._replace(version=self.logs[index].version))
        return mail + [(peer, answer) for peer in self._peers]

    def _reseal(self, index: int, weights: Tensor | None = None) -> None:
        super()._reseal(index)
        for versions in self._positions.values():  # or it would ask for the same move for ever
            versions[index] = min(versions[index], self.logs[index].version)

    # ---- this agent's reports

    @property
    def is_first_to_start(self) -> bool:
        """A report from now would be old when a second agent's comes, and so misjudge it."""
        clock = self.clock
        is_early = clock.position() < _UNJUDGED_CYCLES * clock.cycle
        return is_early and bool(self._peers) and clock.work() <= clock.counts[self.agent]

    def report(self, index: int, departure: Departure, term: int, cycle: int) -> Mail:
        """The loop has copied the fragment in that `term`, for that `cycle`."""
        try:
            return self._report(index, departure, term, cycle)
        finally:
            self.departing.discard(index)

    def measure(self, index: int, departure: Departure) -> None:
        super().measure(index, self._up_to_date(index, departure))

    def _up_to_date(self, index: int, departure: Departure) -> Departure:
        """With what has arrived since the loop copied the weights."""
        if (arrival := self.arrivals.get(index)) is None or arrival.values is None:
            return departure
        weights = empty_like(arrival.values).copy_(arrival.values)
        if not arrival.is_whole:
            weights += departure.weights
        return departure._replace(weights=weights)

    def _report(self, index: int, departure: Departure, term: int, cycle: int) -> Mail:
        slot, log = self.lease.plan.slots[index], self.logs[index]
        shared = self.intact(index) if self.is_settled and term == self.term else None
        if shared is None:
            self._return(index, departure)
            return self.mend([index]) if self.is_settled and term == self.term else []
        departure = self._up_to_date(index, departure)
        when = Moment(int(self.clock.position()) + log.version, cycle, gauge=self.gauges.read())
        own = self.own_change(self.lease, slot, shared, departure, when)
        self.residual.write(slot.fragment, own.residual)
        departure.weights.sub_(self.shared.as_stored(slot.fragment, shared))
        report = own.report._replace(cycle=cycle, steps=departure.steps)
        self._flights[index] = Flight(
            report, departure._replace(ratios=None), own.distances, own.measured
        )
        if (owner := self._owner_of(index)) != self.agent:
            return [(owner, report)]
        return self._gather(self.agent, report)

    def _return(self, index: int, departure: Departure) -> None:
        arrival = self.arrivals.pop(index, None) or Arrival()
        arrival.returned = departure._replace(weights=departure.weights.new_empty(0))
        self.arrivals[index] = arrival

    def _write(self, index: int, values: Tensor, moves: Sequence[Move] | None) -> None:
        """w_k += Q, and also w_k -= d_k if the agent's report has been dealt with."""
        fragment, arrival = self.fragments[index], self.arrivals.pop(index, None) or Arrival()
        arrival.versions += len(moves or ())
        stored = self.shared.as_stored(fragment, values)
        flight = self._flights.get(index)
        # In a split job, the other part may have counted a report that this one has taken back.
        terms = {move.term for move in moves or () if self.agent in ranks_in(move.included)}
        is_unaccounted = bool(terms - {flight and flight.report.term})
        if moves is None or arrival.is_whole or arrival.versions > STALE or is_unaccounted:
            self._replace(index, arrival, stored)
        elif moves:
            old = self.shared.as_stored(fragment, self.shared.read(fragment))
            step = torch.sub(stored, old, out=empty_like(stored))
            arrival.values = step if arrival.values is None else arrival.values.add_(step)
        self.shared.write(fragment, values)
        for move in moves or ():
            arrival.closed = move.term, move.cycle
            arrival.refused.update(ranks_in(move.refused))
        flight, dealt = self._flights.get(index), self.logs[index].ledger.get(self.agent, UNKNOWN)
        if flight and dealt > flight.report.base:
            if len(change := self._flights.pop(index).departure.weights):
                known = empty_like(change).zero_() if arrival.values is None else arrival.values
                arrival.values = known.sub_(change)
            flight = _without_its_change(flight)
            if self.agent in arrival.refused or dealt > flight.report.base + STALE:
                arrival.dropped = flight
            else:
                arrival.counted = flight
        self.arrivals[index] = arrival

    def _replace(self, index: int, arrival: Arrival, stored: Tensor) -> None:
        arrival.values, arrival.is_whole = empty_like(stored).copy_(stored), True
        if flight := self._flights.get(index):
            self._flights[index] = _without_its_change(flight)

    def start_over(self) -> None:
        """The loop has set its weights to the shared model, so nothing is left to add to them."""
        self.gauges = Gauges()
        for flat in self.residual.flat:
            flat.zero_()
        for arrival in self.arrivals.values():
            arrival.values, arrival.is_whole, arrival.versions = None, False, 0
        self._flights = {k: _without_its_change(each) for k, each in self._flights.items()}

    # ---- as an owner

    def _gather(self, sender: int, report: Report) -> Mail:
        index = report.fragment
        if report.base >= self.logs[index].ledger.get(sender, UNKNOWN):  # or it is a second copy
            gathering = self._gatherings.setdefault(index, _Gathering())
            gathering.opened_at = gathering.opened_at if gathering.reports else self.clock.time()
            gathering.reports[sender] = report
        return self._advance(index)

    def _advance(self, index: int) -> Mail:
        gathering = self._gatherings.get(index)
        is_able = self.is_settled and self.may_close and index not in self._mending
        if not (is_able and gathering and gathering.reports and self._is_due(index, gathering)):
            return []
        if (shared := self.intact(index)) is None:
            return self._mend(index, self.logs[index].version)
        return self._close(index, gathering, shared)

    def _is_due(self, index: int, gathering: _Gathering) -> bool:
        plan, awaited = self.lease.plan, self.clock.awaited()
        missing, position = awaited - gathering.reports.keys(), self.clock.position()
        turn = plan.step_of(gathering.closing * len(plan.turns) + plan.turn_of[index])
        are_late = all(report.cycle != gathering.closing for report in gathering.reports.values())
        is_unjudged = self._peers and not self.owner.screen.can_judge(gathering.reports)
        if not awaited:  # as at the end, when the last reports should share a version
            patience = _UNJUDGED_SECONDS if is_unjudged else _STRAGGLERS
            return self.clock.time() >= gathering.opened_at + patience
        if is_unjudged and position < turn + _UNJUDGED_CYCLES * plan.cycle:
            return False
        if not missing:
            return not (are_late and position < turn)
        if 2 * len(missing) >= len(awaited):
            return False
        if gathering.deadline is None:
            gathering.deadline = max(position, turn) + _GRACE * plan.cycle
        return position >= gathering.deadline

    def _close(self, index: int, gathering: _Gathering, shared: Tensor) -> Mail:
        slot, log = self.lease.plan.slots[index], self.logs[index]
        # A report may have come before the version that shows it to be a second copy.
        reports = {k: r for k, r in gathering.reports.items() if r.base >= log.ledger.get(k, -1)}
        cycle = gathering.closing
        self._gatherings[index] = _Gathering(cycle=cycle + 1)
        when = Moment(int(self.clock.position()), cycle)
        factors = self._factors(reports, log.version)
        head = slot, self.term, log.version, shared, reports, when
        try:
            closed = self.owner.close(*head, factors, self.clock.awaited())
        except NotFiniteError:  # the changes are finite, but their sum is not
            closed = self.owner.close(*head, dict.fromkeys(reports, 0.0))
        move = closed.move._replace(included=mask_of(reports), cycle=cycle)
        self.owner.buffers[index] = closed.buffers
        log.append(move)
        self._write(index, closed.values, [move])
        return [(peer, move) for peer in self._peers]

    def _factors(self, reports: dict[int, Report], version: int) -> dict[int, float]:
        """Each is 1, or 0 if stale. With own data, a slow agent gets more at the same sum."""
        fresh = [agent for agent, each in reports.items() if version < each.base + STALE]
        speeds, factors = self.clock.speeds(), dict.fromkeys(fresh, 1.0)
        if self.clock.levelling and fresh and all(agent in speeds for agent in fresh):
            factors = {agent: speeds[agent] ** -self.clock.levelling for agent in fresh}
            steps = [(reports[agent].steps, factors[agent]) for agent in fresh]
            scale = sum(count for count, _ in steps) / sum(count * each for count, each in steps)
            factors = {agent: scale * each for agent, each in factors.items()}
        return dict.fromkeys(reports, 0.0) | factors


def _without_its_change(flight: Flight) -> Flight:
    empty = flight.departure.weights.new_empty(0)
    return flight._replace(departure=flight.departure._replace(weights=empty))
