"""The training loop's side of the own pace: it takes what has arrived, and copies what is due.

Turns follow the job's clock. An agent leaves at its last step before a turn, so that a slow one is
not late. The pace knows no network, and never waits.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._utils.host_copies import Pending
from ..equations import Departure
from ..messages import UNKNOWN
from ..plan import Plan
from ..weights import Weights
from .replica import Arrival, OwnReplica

# Steps at once. If the clock leapt, the agents' loops would each pass other multiples of `n`.
_MOST_COUNTED = 2


class Leaving(NamedTuple):
    """The arguments of `OwnReplica.report`."""

    index: int  # type: ignore[assignment]
    departure: Pending[Departure]
    term: int
    cycle: int


class OwnPace:
    """An agent's place among the turns, and the fragments of which it has a report in flight."""

    def __init__(
        self, replica: OwnReplica, weights: Weights, measure: Callable[[float, float], None]
    ) -> None:
        """`measure` gets the compression error of each report that has counted."""
        self._replica, self.weights, self._measure = replica, weights, measure
        self._term, self._turns = UNKNOWN, 0
        self._due: dict[int, int] = {}  # for a fragment, the cycle that it should be reported for
        self._closed: dict[int, int] = {}  # and the last that its owner has closed
        self._in_flight = set[int]()
        self._uncounted = 0  # steps that the agent took while it was not settled
        #: Its reports that were dealt with, the faulty ones, and the steps that have counted.
        self.reports, self.left_out, self.delivered = 0, 0, 0.0

    def count_step(self) -> None:
        replica = self._replica
        self.weights.count_step()
        replica.clock.note_step()
        self._uncounted += not replica.is_screened
        if replica.is_settled:
            replica.clock.count(counted := min(self._uncounted, _MOST_COUNTED))
            self._uncounted -= counted

    def arrive(self, plan: Plan, applies: bool = True) -> set[int]:
        """Bring the weights up to the shared model. Returns the agents that were found faulty."""
        replica, refused = self._replica, set[int]()
        for index in list(replica.arrivals):
            if index not in replica.departing and (arrival := replica.arrivals.pop(index, None)):
                self._take(plan, index, arrival, applies)
                refused |= arrival.refused
        return refused

    def _take(self, plan: Plan, index: int, arrival: Arrival, applies: bool) -> None:
        slot, weights, replica = plan.slots[index], self.weights, self._replica
        if arrival.returned:
            weights.take_back(slot, arrival.returned)
        if arrival.values is not None and applies:
            (weights.replace if arrival.is_whole else weights.add)(slot, arrival.values)
            self._uncounted *= not arrival.is_whole
        if arrival.closed[0] == self._term:
            self._closed[index] = arrival.closed[1]
        if flight := arrival.counted:
            weights.note_arrival(slot, flight.distances)
            self._measure(*flight.measured)
            self.delivered += flight.report.steps * slot.fragment.size / plan.ownership.entries
            replica.is_screened = False
        if arrival.counted or arrival.dropped or arrival.returned:
            self._in_flight.discard(index)
            self.reports += not arrival.returned
        if replica.agent in arrival.refused:
            self.left_out, replica.is_screened = self.left_out + 1, True

    def leave(self, plan: Plan, term: int, is_last: bool = False) -> list[Leaving]:
        """Copy the fragments that are due. With `is_last`, all that have steps to report are."""
        replica, clock, count = self._replica, self._replica.clock, len(plan.turns)
        if not replica.is_settled or (replica.is_first_to_start and not is_last):
            return []
        position = clock.position()
        if term != self._term:
            self._term, self._turns, self._due, self._closed = term, plan.turns_by(position), {}, {}
        turns = plan.turns_by(position + min(clock.step_length(), plan.cycle / 2))
        stop = max(turns, self._turns) + count * is_last
        for number in range(max(self._turns, stop - count), stop):
            self._due |= {slot.index: number // count for slot in plan.turn(number).all_slots()}
        self._turns, found = max(turns, self._turns), []
        for slot in plan.slots if replica.is_screened else ():  # no other may move the clock
            if self.weights.unreported(slot) >= plan.cycle * clock.members:
                self._due[slot.index] = max(self._first_open(slot.index), turns // count)
        for index in sorted(self._due.keys() - self._in_flight):
            cycle, slot, first = self._due.pop(index), plan.slots[index], self._first_open(index)
            if self.weights.unreported(slot) and (cycle >= first or is_last):
                self._in_flight.add(index)
                replica.departing.add(index)
                cycle = max(cycle, first)
                found.append(Leaving(index, self.weights.depart(slot, cycle), term, cycle))
        return found

    def _first_open(self, index: int) -> int:
        return self._closed.get(index, -1) + 1

    def is_delivered(self, plan: Plan) -> bool:
        """Whether the shared model has all of this agent's steps."""
        has_steps = any(map(self.weights.unreported, plan.slots))
        return self._replica.is_settled and not (self._in_flight or has_steps)
