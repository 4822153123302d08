"""The driver, which joins a replica to the training loop and to the mailbox.

The loop's thread only copies a turn's weights out, and adds its result. All else happens in a
background thread, while the loop takes its next steps.
"""

import contextlib
import functools
import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils.archive import Stored, in_memory
from .._utils.background import Background, Work
from .._utils.host_copies import Pending, pinned_for
from ..cluster import transfers
from ..cluster.mailbox import OVERHEAD, Mailbox
from ..cluster.process_group import ProcessGroup
from ..method import Method, News, OmegaEstimate, Round, Totals
from ..parameters.layout import Layout
from ..theory import Rates
from ..topology import Topology
from ..transport.base import TransportError, Waiting
from ..transport.frames import rejected
from .equations import Departure, OwnerBuffers
from .messages import Mail, Message, Move, Report, pack, unpack
from .owner import Lease, Moment
from .pacing import CommonPace, Flight
from .plan import Slot
from .replica import Arrival, Replica
from .short_steps import ShortSteps
from .weights import HostCopy, Weights, copy_all

logger = logging.getLogger(__name__)

_POLL = 0.05  # seconds
_MENDING_SECONDS = 60.0  # before the shared model is shown


class SharedModel(Method):
    """One agent's part in the shared model. It lasts through regroupings and changes of options."""

    distorts = runs_alone = True
    pace: CommonPace
    weights: Weights
    _replica: Replica
    _group: ProcessGroup

    def __init__(self, agent: int, layout: Layout, mailbox: Mailbox, keeps_moves: bool) -> None:
        self._agent, self.layout, self._mailbox = agent, layout, mailbox
        self._keeps_moves, self._has_started = keeps_moves, False
        self._background = Background("actc-turns", layout.device)
        self._lock, self._changed = threading.Lock(), threading.Event()
        self._arrivals: dict[int, Arrival] = {}  # from the background thread
        self._applied = deque[int]()  # by the loop, and not yet by the replica
        self._wanted = set[int]()
        self._error: BaseException | None = None

    def configure(
        self, lease: Lease, topology: Topology, inner: ShortSteps | None, layout: Layout
    ) -> None:
        """Take a lease, with nothing in flight. After a start, it keeps all the state that fits."""
        plan, members = lease.plan, lease.plan.ownership.members
        self.lease, self.topology, self.rates = lease, topology, Rates(lease.zeta, 0.0)
        self.senders = self.receivers = [member for member in members if member != self._agent]
        self.gap, self.horizon = plan.gap, plan.gap + plan.delay if self.senders else 1
        own = members.index(self._agent)
        self._sent = [sum(turn.traffic(len(members), OVERHEAD)[own]) for turn in plan.turns]
        self.bytes_per_round = sum(self._sent) / plan.cycle
        self.measured, self.pace = OmegaEstimate(len(plan.slots)), CommonPace(plan)
        self.layout, self.is_open, weights = layout, False, Weights(plan, layout, inner)
        if self._has_started:
            weights.take_over(self.weights)
            with self.replica() as replica:
                replica.take_lease(lease)
        self.weights = weights

    @contextlib.contextmanager
    def replica(self) -> Iterator[Replica]:
        """For any thread. It has every turn that the loop has applied."""
        with self._lock:
            while self._applied:
                self._replica.apply(self._applied.popleft())
            yield self._replica

    # ---- starting, saving and resuming

    def start(self) -> None:
        self.start_at(HostCopy.of_parameters(self.layout))

    def start_apart(self, group: ProcessGroup, what: str) -> None:
        transfers.swap(self.layout, transfers.average(group, self.layout, what))
        self.start()

    def start_at(self, shared: HostCopy | Replica, residual: HostCopy | None = None) -> None:
        """It keeps the arguments, and copies nothing. `shared` is the same on all agents."""
        if isinstance(shared, HostCopy):
            compressor = self.lease.plan.ownership.compressor
            shared = Replica(self._agent, shared, compressor, self._keeps_moves)
        shared.take_lease(self.lease, residual or HostCopy(self.layout))
        self._replica, self._has_started = shared, True

    def restore_start(self) -> None:
        self.layout.follow()
        with self.replica() as replica:
            copy_all(self.layout.views, replica.shared.tensors)

    def surrender(self) -> HostCopy:
        """Free all else, and return the shared model. No turn may follow."""
        self.retire()
        with self.replica() as replica:
            del replica.residual, replica.owner
            return replica.shared

    def saved(self) -> tuple[list[Tensor], list[Tensor]]:
        """The shared model comes first, in an order that does not depend on the plan."""
        with self.replica() as replica:
            owned = [t for _, buffers in sorted(replica.owner.buffers.items()) for t in buffers]
            checksums = [log.checksum for log in replica.logs]
        counters = np.array([self.pace.steps, *self.weights.records.ravel(), *checksums], float)
        buffers = [*replica.shared.flat, *replica.residual.flat, *owned, torch.from_numpy(counters)]
        return buffers, [part for each in self.departures().values() for part in each[:2]]

    def restore(self, buffers: Sequence[Tensor | Stored]) -> None:
        """It keeps the tensors, and copies nothing that is on the CPU."""
        saved, count = [tensor.cpu() for tensor in in_memory(buffers)], len(self.layout.dtypes)
        self.start_at(*(HostCopy(self.layout, saved[k : k + count]) for k in (0, count)))
        owned, logs, records = self._replica.owner.buffers, self._replica.logs, self.weights.records
        for place, index in enumerate(sorted(owned)):
            owned[index] = OwnerBuffers(*saved[2 * count + 3 * place :][:3])
        self.pace.steps, counters = int(saved[-1][0]), saved[-1][1:].numpy()
        if len(counters) == 2 * len(logs):  # before version 3, which has no checksums either
            self.weights.restore_by_slot(self.lease.plan, *counters.reshape(2, -1))
            return
        records[:] = counters[: records.size].reshape(records.shape)
        for log, checksum in zip(logs, counters[records.size :], strict=True):
            log.checksum = int(checksum)

    def departures(self) -> dict[int, Departure]:
        """Those of the turns in flight, by the index of their slots."""
        flights = list(self.pace.in_flight)
        return {k: each.finish() for flight in flights for k, each in flight.departures.items()}

    def disagreement(self) -> float:
        return self.weights.disagreement(self._replica.shared)

    def mend(self) -> None:
        """Before the shared model is shown: check all of it, and fetch what is damaged."""
        with self.replica() as replica:
            damaged = [k for k in range(len(replica.logs)) if replica.intact(k) is None]
            self._send(replica.mend(damaged))
        deadline = time.monotonic() + _MENDING_SECONDS * self._background.close.alive
        while damaged:
            with self.replica():
                asked = replica.awaited(replica.mending)
                damaged = [k for k in damaged if replica.intact(k) is None]
            has_hope = asked and not any(map(self._mailbox.has_ended, asked))
            if damaged and not (has_hope and time.monotonic() < deadline):
                logger.error(
                    "Agent %d has a damaged copy of the shared model, and no peer is there to mend "
                    "it. Export from another agent, or resume from a checkpoint.", self._agent,
                )  # fmt: skip
                return
            time.sleep(_POLL * bool(damaged))

    # ---- terms

    def open(self, group: ProcessGroup, last: Round, in_flight: Sequence[Tensor] = ()) -> None:
        group.connect_to(group.peers, "connecting")  # it shows a broken link, and has farewells
        self._begin_term(group, group.members)
        self._wanted.clear()
        parts = iter([part.cpu() for part in in_flight])

        def repeat(slot: Slot, cycle: int) -> Pending[Departure]:
            usual = self.weights.usual(slot, is_repeated=True)
            return Pending.done(Departure(next(parts), next(parts), usual))

        for number in self.pace.numbers_of(len(in_flight) // 2):
            self._launch(self.pace.add(number, repeat, last.number, last.news))
        self.is_open = True

    def _begin_term(self, group: ProcessGroup, members: Sequence[int]) -> None:
        self.departures()
        self._background.start(self._awaited(())).result()  # all that has left is of the old term
        self._group, term = group, self._mailbox.begin_term(group.gather, members, self)
        with self.replica() as replica:
            self._send(replica.begin_term(term, members))
            self._collect()

    def settle(self, group: ProcessGroup, members: Sequence[int]) -> float:
        """Collective, after a failure: finish the turns whose moves one of the `members` holds, and
        take back the rest. Returns the cycles that have passed."""
        self._begin_term(group, members)
        replica, flights = self._replica, self.pace.in_flight
        self._wait(lambda: replica.is_settled, (), "regrouping")
        self.pace.take_back(self.weights, replica.has_turn)
        while flights:
            self._apply(flights[0], is_suspended=False)
        return self.pace.steps / self.pace.plan.cycle

    def retire(self) -> None:
        self.is_open = False
        self.close()

    def close(self) -> None:
        self._background.close()

    # ---- rounds, in the loop's thread

    def run_round(self, round_: Round, totals: Totals) -> list[News]:
        pace, start, waited = self.pace, time.perf_counter(), totals.wait
        pace.steps += 1
        self.weights.count_step()
        # 1. Apply the turn that left `delay` steps ago. The same fragments may leave again at once.
        news = self._apply_due(round_, totals)
        # 2. Copy the weights of this step's turn, and have them reported.
        if flight := pace.leave(self.weights, round_.number, round_.news):
            if round_.is_suspended:
                self._report_no_change(flight)
            self._launch(flight)
            totals.sent += self._sent[flight.number % len(self._sent)]
            news += self._apply_due(round_, totals)
        totals.codec += time.perf_counter() - start - (totals.wait - waited)
        return news

    def _report_no_change(self, flight: Flight) -> None:
        with self.replica() as replica:
            for slot in flight.slots:
                shared = replica.shared.as_stored(slot.fragment, replica.shared.read(slot.fragment))
                departure = flight.departures[slot.index].finish()._replace(weights=shared.clone())
                flight.departures[slot.index] = Pending.done(departure)

    def _launch(self, flight: Flight) -> None:
        self._background.start(self._report(flight))
        if len(self.pace.in_flight) == 1:
            self._want(flight)

    def _want(self, flight: Flight) -> None:
        self._start(functools.partial(self._prepare, list(flight.departures)))

    def _apply_due(self, round_: Round, totals: Totals, is_all: bool = False) -> list[News]:
        news = []
        while flight := next(iter(self.pace.in_flight), None) if is_all else self.pace.due():
            start = time.perf_counter()
            self._await(flight)
            totals.wait += time.perf_counter() - start
            news += self._apply(flight, round_.is_suspended)
        return news

    def _await(self, flight: Flight) -> None:
        indices = flight.departures.keys()
        self._wait(
            lambda: all(k in self._arrivals for k in indices), indices, f"round {flight.steps}"
        )

    def _apply(self, flight: Flight, is_suspended: bool) -> list[News]:
        """s += Q, and w_k += Q - d_k, for the oldest turn in flight."""
        self._await(flight)
        self.pace.in_flight.popleft()
        news: list[News] = []
        for slot in flight.slots:
            arrival = self._arrivals.pop(slot.index)
            if not is_suspended:
                self.weights.add(slot, arrival.own_move)
            self.weights.note_arrival(slot, arrival.distances)
            self.measured.add(*arrival.measured)
            news += [(first, second) for first, second in arrival.notes]
        self._applied.extend(flight.departures)
        self.layout.note_change()
        if self.pace.in_flight:
            self._want(self.pace.in_flight[0])
        return news

    def flush(self, round_: Round, totals: Totals) -> list[News]:
        return self._apply_due(round_, totals, is_all=True)

    def quieten(self) -> None:
        indices = [index for flight in self.pace.in_flight for index in flight.departures]
        logs = self._replica.logs
        self._start(Mail)  # the logs must not show moves that the loop has applied
        self._wait(
            lambda: not self._applied and all(logs[k].next for k in indices), indices, "tuning"
        )

    def _wait(self, is_done: Callable[[], bool], indices: Collection[int], what: str) -> None:
        if self._error or not is_done():
            self._group.wait_for(self._waiting(is_done, indices), what)

    def _waiting(self, is_done: Callable[[], bool], indices: Collection[int]) -> Waiting:
        asked_at = time.monotonic()
        while True:
            self._changed.clear()
            if self._error:
                raise self._error
            if is_done():
                return
            ended = [peer for peer in self.senders if self._mailbox.has_ended(peer)]
            if ended or time.monotonic() > asked_at + _POLL:
                # Behind the letters that have come, so that a peer which has left is not missed.
                awaited = self._background.start(self._awaited(indices)).result()
                asked_at = time.monotonic()
                if lost := [peer for peer in awaited if peer in ended]:
                    raise TransportError(lost[0])
                yield from awaited[:1]
            self._changed.wait(_POLL)

    # ---- in the background

    def _start(self, event: Callable[[], Mail]) -> None:
        self._background.start(self._handle(event))

    def _handle(self, event: Callable[[], Mail], mail: Mail | None = None) -> Work[None]:
        """With `mail`, it adds the messages to that, and does not send them."""
        try:
            with self.replica():
                (self._send if mail is None else mail.extend)(event() if not self._error else [])
                self._collect()
        except Exception as error:
            self._error = error
        self._changed.set()
        yield True

    def _report(self, flight: Flight) -> Work[None]:
        departures, owners = dict(flight.departures), self.pace.plan.turn(flight.number).slots
        while not all(departure.is_ready() for departure in departures.values()):
            yield False
        own = self.lease.plan.ownership.members.index(self._agent)
        # Each agent begins with another owner, and so they do not all send to one at once.
        for owner in sorted(owners, key=lambda k: (k <= own, k)):
            mail = Mail()
            for slot in owners[owner]:
                report = functools.partial(
                    self._report_on, slot.index, departures, flight.moment(slot)
                )
                yield from self._handle(report, mail)
            yield from self._handle(mail.copy)

    def _report_on(
        self, index: int, departures: dict[int, Pending[Departure]], when: Moment
    ) -> Mail:
        mail = self._replica.report(index, departures[index].finish(), when)
        return mail + (self._replica.prepare(index) if index in self._wanted else [])

    def _prepare(self, indices: list[int]) -> Mail:
        self._wanted.update(indices)
        return [m for k in indices if self._replica.has_turn(k) for m in self._replica.prepare(k)]

    def _collect(self) -> None:
        for index in list(self._wanted):
            if arrival := self._replica.arrival(index):
                device = self._replica.lease.plan.slots[index].device
                self._wanted.remove(index)
                self._arrivals[index] = arrival._replace(
                    own_move=pinned_for(arrival.own_move, device)
                )

    def _awaited(self, indices: Collection[int]) -> Work[list[int]]:
        with self.replica() as replica:
            awaited = replica.awaited(indices)
        yield True
        return awaited

    def _send(self, mail: Mail) -> None:
        letters = defaultdict[int, list[Message]](list)
        for peer, message in mail:
            letters[peer].append(message)
        for peer, messages in letters.items():
            self._mailbox.send(peer, letter := pack(*messages))
            self._group.meter.bytes += _unplanned(messages, len(letter))

    # ---- in the mailbox's threads

    def on_letter(self, sender: int, letter: bytearray | None) -> None:
        self._start(functools.partial(self._read, sender, letter))

    def _read(self, sender: int, letter: bytearray | None) -> Mail:
        try:
            messages = unpack(letter or b"")
        except ValueError:
            fault = "has the wrong length or damaged content (its checksum fails)"
            raise rejected(sender, "the shared model", fault) from None
        return [each for message in messages for each in self._replica.receive(sender, message)]

    def on_redial(self) -> None:
        self._start(self._replica.tick)

    def on_end(self, peer: int) -> None:
        self._changed.set()


def _unplanned(messages: Sequence[Message], nbytes: int) -> int:
    """Of a letter's bytes, those that the plan does not count."""
    if all(isinstance(each, Report | Move) for each in messages):
        return sum(len(each.marks.values) for each in messages if isinstance(each, Report | Move))
    return nbytes + OVERHEAD
