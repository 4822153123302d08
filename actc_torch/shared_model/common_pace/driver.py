"""The driver of the common pace: a turn leaves after a fixed step, and arrives at a fixed step."""

import functools
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.archive import Stored, in_memory
from ..._utils.background import Work
from ..._utils.host_copies import Pending, pinned_for
from ...cluster.mailbox import OVERHEAD, Mailbox
from ...cluster.process_group import ProcessGroup
from ...method import News, Round, Totals
from ...parameters.layout import Layout
from ...topology import Topology
from ...transport.base import TransportError, Waiting
from ..driver import POLL, SharedModel
from ..equations import Departure, OwnerBuffers
from ..messages import Mail, Message, Move, Report
from ..moments import ONE
from ..owner import Lease, Moment
from ..plan import Slot
from ..screening import Gauges
from ..short_steps import ShortSteps
from ..weights import HostCopy
from .pacing import CommonPace, Flight
from .replica import Arrival, CommonReplica


class CommonPaceModel(SharedModel[CommonReplica]):
    """The shared model of agents that all take the same steps. Its runs are reproducible."""

    replica_kind = CommonReplica
    pace: CommonPace

    def __init__(self, agent: int, layout: Layout, mailbox: Mailbox, keeps_moves: bool) -> None:
        super().__init__(agent, layout, mailbox, keeps_moves)
        self._arrivals: dict[int, Arrival] = {}  # from the background thread
        self._applied = deque[int]()  # by the loop, and not yet by the replica
        self._wanted = set[int]()

    def configure(
        self, lease: Lease, topology: Topology, inner: ShortSteps | None, layout: Layout
    ) -> None:
        super().configure(lease, topology, inner, layout)
        plan, members = lease.plan, lease.plan.ownership.members
        own, self.pace = members.index(self._agent), CommonPace(plan)
        self._sent = [sum(turn.traffic(len(members), OVERHEAD)[own]) for turn in plan.turns]

    def _catch_up(self) -> None:
        while self._applied:
            self._replica.apply(self._applied.popleft())

    # ---- saving and resuming

    def saved(self) -> tuple[list[Tensor], list[Tensor]]:
        """The shared model comes first, in an order that does not depend on the plan."""
        with self.replica() as replica:
            kept = [buffers for _, buffers in sorted(replica.owner.buffers.items())]
            owned = [tensor for buffers in kept for tensor in buffers[:3]]
            owned += [buffers.factors for buffers in kept if len(buffers.factors)]
            checksums = [log.checksum for log in replica.logs]
        counters = np.array([self.pace.steps, *self.weights.records.ravel(), *checksums], float)
        counters = np.concatenate([counters, self.weights.gradient_sizes.saved()])
        buffers = [*replica.shared.flat, *replica.residual.flat, *owned, torch.from_numpy(counters)]
        parts = (part for each in self.departures().values() for part in (*each[:2], each.ratios))
        return buffers, [part for part in parts if part is not None]

    def restore(self, buffers: Sequence[Tensor | Stored]) -> None:
        """It keeps the tensors, and copies nothing that is on the CPU."""
        saved, count = [tensor.cpu() for tensor in in_memory(buffers)], len(self.layout.dtypes)
        residual_copy = HostCopy.for_residual(self.layout, saved[count : 2 * count])
        self.start_at(HostCopy(self.layout, saved[:count]), residual_copy)
        owned, logs, records = self._replica.owner.buffers, self._replica.logs, self.weights.records
        stored = iter(saved[2 * count + 3 * len(owned) : -1])  # none before version 5
        for place, (index, new) in enumerate(sorted(owned.items())):
            factors = next(stored, new.factors) if len(new.factors) else new.factors
            momentum, residual, codes = saved[2 * count + 3 * place :][:3]
            codes = codes if codes.numel() else new.moments  # fewer optimizers had any before 7
            pairs = zip((momentum, residual, codes, factors), new, strict=True)
            owned[index] = OwnerBuffers(*(each.to(like.dtype) for each, like in pairs))
        self.pace.steps, counters = int(saved[-1][0]), saved[-1][1:].numpy()
        if len(counters) == 2 * len(logs):  # before version 3, which has no checksums either
            self.weights.restore_by_slot(self.lease.plan, *counters.reshape(2, -1))
            return
        records[:] = counters[: records.size].reshape(records.shape)
        checksums, sizes = np.split(counters[records.size :], [len(logs)])
        for log, checksum in zip(logs, checksums, strict=True):
            log.checksum = int(checksum)
        self.weights.gradient_sizes.restore(sizes)

    def departures(self) -> dict[int, Departure]:
        """Those of the turns in flight, by the index of their slots."""
        flights = list(self.pace.in_flight)
        return {k: each.finish() for flight in flights for k, each in flight.departures.items()}

    # ---- terms

    def open(self, group: ProcessGroup, last: Round, in_flight: Sequence[Tensor] = ()) -> None:
        group.connect_to(group.peers, "connecting")  # it shows a broken link, and has farewells
        self._begin_term(group, group.members)
        self._wanted.clear()
        parts = deque(part.cpu() for part in in_flight)

        def repeat(slot: Slot, cycle: int) -> Pending[Departure]:
            usual = self.weights.usual(slot, is_repeated=True)
            weights, side = parts.popleft(), parts.popleft()
            if len(side) != slot.side_bytes:  # before version 7
                side = pad(side[: slot.decay_bytes], (0, slot.means_per_turn), value=ONE)
            departure = Departure(weights, side, usual)
            if parts and parts[0].dtype == torch.float16:  # none before version 5
                departure = departure._replace(ratios=parts.popleft())
            return Pending.done(departure)

        for number in self.pace.numbers_of(sum(part.dtype == torch.uint8 for part in parts)):
            self._launch(self.pace.add(number, repeat, last.number, last.news))
        self.is_open = True

    def _begin_term(self, group: ProcessGroup, members: Sequence[int]) -> None:
        self.departures()
        self._background.start(self._awaited(())).result()  # all that has left is of the old term
        self._group, term = group, self._mailbox.begin_term(group.gather, members, self)
        with self.replica():
            self._begin_replicas_term(term, members)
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

    # ---- rounds, in the loop's thread

    def run_round(self, round_: Round, totals: Totals) -> list[News]:
        pace, start, waited = self.pace, time.perf_counter(), totals.wait
        pace.steps += 1
        self.weights.count_step(round_.steps)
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
        news, refused = list[News](), set[int]()
        for slot in flight.slots:
            arrival = self._arrivals.pop(slot.index)
            news += [(first, second) for first, second in arrival.notes]
            refused.update(arrival.refused)
            self.reports += 1
            if self._agent in arrival.refused:
                self.left_out += 1
                continue
            if not is_suspended:
                self.weights.add(slot, arrival.own_move)
            self.weights.note_arrival(slot, arrival.distances)
            self.measured.add(*arrival.measured)
        self._applied.extend(flight.departures)
        self._name_the_faulty(refused, flight.steps)
        if self._agent in refused and not is_suspended:
            self._start_over()
        self.layout.note_change()
        if self.pace.in_flight:
            self._want(self.pace.in_flight[0])
        return news

    def _start_over(self) -> None:
        """A later turn that is in flight takes its change off the weights once more, or is refused
        as well."""
        self.departures()
        self._background.start(self._awaited(())).result()  # so that runs stay reproducible
        self._replica.gauges = Gauges()
        self.restore_start()
        self.weights.forget_optimizer()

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
            if ended or time.monotonic() > asked_at + POLL:
                # Behind the letters that have come, so that a peer which has left is not missed.
                awaited = self._background.start(self._awaited(indices)).result()
                asked_at = time.monotonic()
                if lost := [peer for peer in awaited if peer in ended]:
                    raise TransportError(lost[0])
                yield from awaited[:1]
            self._changed.wait(POLL)

    # ---- in the background

    def _report(self, flight: Flight) -> Work[None]:
        departures, owners = dict(flight.departures), self.pace.plan.turn(flight.number).slots
        while not all(departure.is_ready() for departure in departures.values()):
            yield False
        for index, departure in departures.items():
            yield from self._handle(functools.partial(self._measure, index, departure))
        for owner in self._in_sending_order(owners):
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

    def _count(self, messages: Sequence[Message], nbytes: int) -> None:
        """The plan has counted the reports and moves, but for their edits."""
        turns = [each for each in messages if isinstance(each, Report | Move)]
        edits = sum(len(each.marks.values) for each in turns)
        self._group.meter.bytes += edits if len(turns) == len(messages) else nbytes
