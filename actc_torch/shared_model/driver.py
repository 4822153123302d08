"""The rounds of the shared-model recursion: apply the turn that is due, and send the next.

The training loop's thread only copies a turn's weights out and adds its result. All else happens
in a background thread, while the loop takes its next steps: `turn.py` has that work.
"""

import time
from collections import deque
from collections.abc import Sequence

from torch import Tensor

from .._utils.background import Background
from ..cluster.owner_channel import OwnerChannel
from ..cluster.process_group import ProcessGroup
from ..gossip.backends.staging import Pending
from ..optim.agent.progress import Progress
from ..optim.agent.statistics import OmegaEstimate, Totals
from ..transport.frames import OVERHEAD
from .state import Departure, SharedModel
from .turn import TurnInFlight


class Cycle:
    """An agent's turns in flight, with the channel and the thread that carry them."""

    def __init__(
        self,
        group: ProcessGroup,
        recursion: SharedModel,
        measured: OmegaEstimate,
        seed: int,
        saved: Sequence[Tensor] = (),  # by `saved_messages`; `repeat` then sends those again
    ) -> None:
        self._recursion, self._measured, self._seed = recursion, measured, seed
        self._plan, self._members = recursion.plan, group.members
        plan = recursion.plan
        # Another agent may be `delay` steps ahead, and hears late that a receive is posted.
        self._ahead = plan.turns_by(2 * plan.delay) + 2
        depth = self._ahead + plan.turns_by(plan.delay) + 2
        self._channel = OwnerChannel(group, depth)
        self._background = Background("actc-turns", recursion.layout.device)
        self.in_flight = deque[TurnInFlight]()
        #: The round and the moves of the turns that have arrived here, and perhaps not everywhere.
        self.recent = deque[tuple[int, dict[int, Tensor]]](maxlen=depth)
        self._posted, self._saved = plan.turns_by(recursion.steps), list(saved)
        parts = len(saved)
        while parts > 0:  # back to the first turn that was in flight
            self._posted -= 1
            parts -= len(Departure._fields) * len(plan.turn(self._posted).all_slots())
        self._first = self._posted
        self._sent = [
            sum(turn.traffic(len(group.members), OVERHEAD)[recursion.position])
            for turn in plan.turns
        ]
        self.bytes_per_round = sum(self._sent) / plan.cycle
        self._post(self._posted + self._ahead)

    def run_round(self, progress: Progress, totals: Totals, active: bool, horizon: int) -> None:
        """The round after a step. An agent that has run out of data is not `active`."""
        recursion, plan, start = self._recursion, self._plan, time.perf_counter()
        waited = totals.wait
        progress.announcements(active, horizon)
        recursion.count_step()
        # 1. Apply the turn that left `delay` steps ago. The same fragments may leave again at once.
        self._apply_due(progress, totals, horizon, recursion.steps - plan.delay)
        # 2. Copy the weights of this step's turn, and have them encoded and sent.
        number = plan.turns_by(recursion.steps - 1)
        if plan.step_of(number) == recursion.steps:
            cycle, is_suspended = number // len(plan.turns), bool(progress.suspended)
            slots = plan.turn(number).all_slots()
            departures = {s.index: recursion.depart(s, cycle, is_suspended) for s in slots}
            self._send(number, departures, progress, progress.rounds + 1, horizon)
            totals.sent += self._sent[number % len(plan.turns)]
            self._apply_due(progress, totals, horizon, recursion.steps - plan.delay)
        totals.codec += time.perf_counter() - start - (totals.wait - waited)

    def _post(self, until: int) -> None:
        own = self._recursion.position
        for number in range(self._posted, until):
            turn = self._plan.turn(number)
            inbound = turn.inbound_bytes(own) if own in turn.slots else None
            outbound = {self._members[k]: turn.outbound_bytes(k) for k in turn.slots if k != own}
            self._channel.post(number, inbound, outbound)
        self._posted = max(self._posted, until)

    def _send(
        self,
        number: int,
        departures: dict[int, Pending[Departure]],
        progress: Progress,
        round_: int,
        horizon: int,
    ) -> None:
        self._post(number + 1 + self._ahead)
        exchanges = self._channel.take(number)
        turn = TurnInFlight(self._recursion, number, departures, exchanges, round_, self._seed)
        turn.is_next = not self.in_flight
        turn.start(self._background, progress, horizon)
        self.in_flight.append(turn)

    def _apply_due(self, progress: Progress, totals: Totals, horizon: int, left_by: int) -> None:
        while self.in_flight and self._plan.step_of(self.in_flight[0].number) <= left_by:
            turn, start = self.in_flight[0], time.perf_counter()
            turn.finish(self._background)
            totals.wait += time.perf_counter() - start
            self.in_flight.popleft()
            self.recent.append((turn.round, turn.moves))
            for header in turn.headers:
                progress.hear(header.first, header.second, horizon)
            for slot in turn.turn.all_slots():
                self._recursion.arrive(
                    slot, turn.arrivals.pop(slot.index), bool(progress.suspended)
                )
            self._recursion.layout.note_change()
            self._measured.add(*turn.measured)
            if self.in_flight:
                self.in_flight[0].is_next = True

    # ---- ending, saving and resuming

    def flush(self, progress: Progress, totals: Totals, horizon: int) -> None:
        """Apply all turns that are in flight. No further round may follow on this cycle."""
        self._apply_due(progress, totals, horizon, self._recursion.steps)

    def settle(self) -> None:
        """Wait until the link is idle. The turns still arrive when they are due."""
        for turn in self.in_flight:
            turn.settle(self._background)

    def drain(self) -> None:
        """Finish and discard the turns that are in flight."""
        while self.in_flight:
            self.in_flight[0].finish(self._background)
            self.in_flight.popleft()

    def conclude(self) -> None:
        """After a regrouping, apply the fragments in flight whose moves are here. Undo the rest."""
        recursion = self._recursion
        for turn in self.in_flight:
            for slot in turn.turn.all_slots():
                if slot.index in turn.moves:
                    turn.work_out(slot)
                    recursion.arrive(slot, turn.arrivals.pop(slot.index), is_suspended=False)
                else:
                    recursion.take_back(slot, turn.departures[slot.index].finish())
        recursion.layout.note_change()
        # The last turns, of which nothing has arrived, will leave again.
        while self.in_flight and not self.in_flight[-1].moves:
            recursion.steps = self._plan.step_of(self.in_flight.pop().number) - 1
        self.recent.extend((turn.round, turn.moves) for turn in self.in_flight)
        self.in_flight.clear()

    def retire(self) -> None:
        self.close()
        self._channel.retire()

    def close(self) -> None:
        """Stop the background thread, which holds the connections."""
        self._background.close()

    def departures(self) -> list[tuple[int, Departure]]:
        """Those of the turns in flight, each behind the index of its slot."""
        return [
            (k, each.finish()) for turn in self.in_flight for k, each in turn.departures.items()
        ]

    def saved_messages(self) -> list[Tensor]:
        """What `repeat` needs. Saving it waits for no other agent."""
        return [part for _, departure in self.departures() for part in departure]

    def repeat(self, progress: Progress, horizon: int) -> None:
        """After a resume, send again the turns that were in flight."""
        plan, steps = self._plan, self._recursion.steps
        parts, self._saved = iter([part.cpu() for part in self._saved]), []
        for number in range(self._first, plan.turns_by(steps)):
            departures = {
                slot.index: Pending.done(Departure(next(parts), next(parts)))
                for slot in plan.turn(number).all_slots()
            }
            round_ = progress.rounds - (steps - plan.step_of(number))
            self._send(number, departures, progress, round_, horizon)
