"""An agent of the shared model on the in-memory network: the real classes, with no thread."""

from actc_torch.shared_model.pacing import CommonPace
from actc_torch.shared_model.replica import Replica
from actc_torch.shared_model.weights import HostCopy, Weights


class Agent:
    """It stands in for `shared_model/driver.py`, and returns where that would wait."""

    def __init__(self, rank, layout, network, shared, compressor, keeps_moves=False):
        self.rank, self.layout, self.network, self.steps = rank, layout, network, 0
        self.replica, self.weights = Replica(rank, shared, compressor, keeps_moves), None
        self._is_in_a_round = self._has_left = False
        network.receivers[rank] = lambda *letter: self.send(self.replica.receive(*letter))

    def send(self, mail):
        for peer, message in mail:
            self.network.send(self.rank, peer, message)

    def take_lease(self, lease, term, short_steps=None, cycles=0):
        weights = Weights(lease.plan, self.layout, short_steps)
        if self.weights:
            weights.take_over(self.weights)
        self.replica.take_lease(lease, None if self.weights else HostCopy(self.layout))
        self.weights, self.pace = weights, CommonPace(lease.plan, round(cycles * lease.plan.cycle))
        self._is_in_a_round = False
        self.send(self.replica.begin_term(term, lease.plan.ownership.members))

    def begin_round(self):
        """After a step of the inner optimizer."""
        self.steps, self._is_in_a_round, self._has_left = self.steps + 1, True, False
        self.pace.steps += 1
        self.weights.count_step()

    def finish_round(self):
        """False while it has to wait."""
        if self._is_in_a_round and not self._has_left and self._apply_due():
            self._has_left = True
            if flight := self.pace.leave(self.weights, self.steps):
                for slot in flight.slots:
                    departure = flight.departures[slot.index].finish()
                    self.send(self.replica.report(slot.index, departure, flight.moment(slot)))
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
        replica, slots = self.replica, self.pace.in_flight[0].slots
        for slot in slots:
            self.send(replica.prepare(slot.index))
        if not all(replica.arrival(slot.index) for slot in slots):
            return False
        for slot in self.pace.in_flight.popleft().slots:
            arrival = replica.arrival(slot.index)
            self.weights.add(slot, arrival.own_move)
            self.weights.note_arrival(slot, arrival.distances)
            replica.apply(slot.index)
        return True
