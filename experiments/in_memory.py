"""Agents of the shared model on the in-memory network: the real classes, with no thread."""

from actc_torch.shared_model.common_pace.pacing import CommonPace
from actc_torch.shared_model.common_pace.replica import CommonReplica
from actc_torch.shared_model.own_pace.clock import Clock
from actc_torch.shared_model.own_pace.pacing import OwnPace
from actc_torch.shared_model.own_pace.replica import OwnReplica
from actc_torch.shared_model.screening import Gauges
from actc_torch.shared_model.weights import HostCopy, Weights, copy_all


class _Agent:
    def __init__(self, rank, layout, network, replica):
        self.rank, self.layout, self.network, self.replica = rank, layout, network, replica
        self.steps, self.weights, self.reports, self.left_out = 0, None, 0, 0
        self.plug_in()

    def plug_in(self):
        self.network.receivers[self.rank] = lambda *letter: self.send(self.replica.receive(*letter))

    def send(self, mail):
        for peer, message in mail:
            self.network.send(self.rank, peer, message)

    def _take_lease(self, lease, short_steps):
        weights = Weights(lease.plan, self.layout, short_steps)
        if self.weights:
            weights.take_over(self.weights)
        self.replica.take_lease(lease, None if self.weights else HostCopy.for_residual(self.layout))
        self.weights = weights

    def take_shared_model(self):
        copy_all(self.layout.views, self.replica.shared.tensors)


class CommonAgent(_Agent):
    """It stands in for `common_pace/driver.py`, and returns where that would wait."""

    def __init__(self, rank, layout, network, shared, compressor, keeps_moves=False):
        super().__init__(
            rank, layout, network, CommonReplica(rank, shared, compressor, keeps_moves)
        )
        self._is_in_a_round = self._has_left = False

    def take_lease(self, lease, term, short_steps=None, cycles=0):
        self._take_lease(lease, short_steps)
        self.pace = CommonPace(lease.plan, round(cycles * lease.plan.cycle))
        self._is_in_a_round = False
        self.send(self.replica.begin_term(term, lease.plan.ownership.members))

    def begin_round(self, steps=1):
        """After a step of the inner optimizer."""
        self.steps, self._is_in_a_round, self._has_left = self.steps + 1, True, False
        self.pace.steps += 1
        self.weights.count_step(steps)

    def finish_round(self):
        """False while it has to wait."""
        if self._is_in_a_round and not self._has_left and self._apply_due():
            self._has_left = True
            if flight := self.pace.leave(self.weights, self.steps):
                departures = {k: each.finish() for k, each in flight.departures.items()}
                for index, departure in departures.items():
                    self.replica.measure(index, departure)
                for slot in flight.slots:
                    departure, when = departures[slot.index], flight.moment(slot)
                    self.send(self.replica.report(slot.index, departure, when))
        self._is_in_a_round &= not (self._has_left and self._apply_due())
        return not self._is_in_a_round

    def settle(self):
        """In a new term: finish or take back the turns in flight. False while it has to wait."""
        if self.replica.is_settled:
            self.pace.take_back(self.weights, self.replica.has_turn)
            while self.pace.in_flight and self._apply_next():
                pass
        return self.replica.is_settled and not self.pace.in_flight

    def _apply_due(self):
        while self.pace.due():
            if not self._apply_next():
                return False
        return True

    def _apply_next(self):
        replica, slots, before = self.replica, self.pace.in_flight[0].slots, self.left_out
        for slot in slots:
            self.send(replica.prepare(slot.index))
        if not all(replica.arrival(slot.index) for slot in slots):
            return False
        for slot in self.pace.in_flight.popleft().slots:
            arrival, self.reports = replica.arrival(slot.index), self.reports + 1
            if self.rank in arrival.refused:
                self.left_out += 1
            else:
                self.weights.add(slot, arrival.own_move)
                self.weights.note_arrival(slot, arrival.distances)
            replica.apply(slot.index)
        if self.left_out > before:
            replica.gauges = Gauges()
            self.take_shared_model()
            self.weights.forget_optimizer()
        return True


class OwnAgent(_Agent):
    """It stands in for `own_pace/driver.py`."""

    def __init__(self, rank, layout, network, shared, compressor, founders):
        super().__init__(rank, layout, network, OwnReplica(rank, shared, compressor, True))
        self.clock = self.replica.clock = Clock(rank, founders, lambda: network.now)
        self.pace = None

    def take_lease(self, lease, term, members, short_steps=None):
        self._take_lease(lease, short_steps)
        self.pace = self.pace or OwnPace(self.replica, self.weights, lambda error, energy: None)
        self.pace.weights = self.weights
        self.send(self.replica.begin_term(term, members))

    def take_shared_model(self):
        super().take_shared_model()
        self.replica.start_over()
        self.weights.forget_steps()

    def step(self):
        """After a step of the inner optimizer."""
        self.steps += 1
        self.pace.count_step()
        self._exchange(False)

    def deliver(self):
        """True once the shared model has all of the agent's steps."""
        self._exchange(True)
        self.clock.note_end()
        return self.pace.is_delivered(self.replica.lease.plan)

    def _exchange(self, is_last):
        replica, pace, plan = self.replica, self.pace, self.replica.lease.plan
        if self.rank in pace.arrive(plan):
            self.take_shared_model()
            self.weights.forget_optimizer()
        self.reports, self.left_out = pace.reports, pace.left_out
        leaving = pace.leave(plan, replica.term, is_last)
        for each in leaving:
            replica.measure(each.index, each.departure.finish())
        for each in leaving:
            self.send(replica.report(each.index, each.departure.finish(), *each[2:]))
        self.send(replica.tick())
