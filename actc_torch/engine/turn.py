"""One turn of the shared-model recursion, as the background thread works it out.

    1. every agent encodes its change, and sends it to the owners
    2. each owner receives those, takes the outer step, and sends that to all
    3. every agent receives the outer steps, and works out its new state

Nothing here changes the agent's state or touches its parameters. `cycle.py` does that.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.background import Background, Job, Work
from ..cluster.owner_channel import INBOUND, OUTBOUND, Exchange
from ..compression.packing import from_bytes
from ..compression.randomness import message_seed
from ..recursions.shared_model.equations import (
    AgentBuffers,
    OwnerBuffers,
    Quantized,
    outer_step,
    quantize,
    unquantized,
)
from ..recursions.shared_model.messages import Codec, NotFiniteError
from ..recursions.shared_model.plan import DECAY_BYTES, Slot
from ..recursions.shared_model.state import Arrival, Departure, SharedModel, as_stored
from ..transport.farewells import non_finite
from ..transport.frames import Header, rejected
from .progress import Progress

_MEASURED = 8192  # entries of a turn, from which the compression error is estimated


class TurnInFlight:
    """A turn that has left and not yet arrived. Agents are named by position in `members`."""

    def __init__(
        self,
        recursion: SharedModel,
        number: int,
        departures: dict[int, Departure],  # by the index of a slot
        exchanges: tuple[Exchange, Exchange],
        members: Sequence[int],
        round_: int,
        seed: int,
    ) -> None:
        self.number, self.round, self.departures = number, round_, departures
        self.turn = recursion.plan.turn(number)
        self._cycle = number // len(recursion.plan.turns)
        self._inbound, self._outbound = exchanges
        self._members, self._own, self._seed = members, recursion.position, seed
        self._shares, self._zeta = recursion.shares, recursion.zeta
        slots = self.turn.all_slots()
        self._buffers = {slot.index: recursion.agent[slot.index] for slot in slots}
        self._owned = {s.index: recursion.owned[s.index] for s in slots if s.owner == self._own}
        self._precisions = {slot.index: recursion.precisions(slot) for slot in slots}
        self._changes: dict[int, Tensor] = {}  # Q_k, of the fragments that this agent owns
        self._moves: dict[int, Tensor] = {}  # Q, likewise
        self._distances: dict[int, float] = {}
        self._jobs: list[Job] = []
        #: The result of the turn, by the index of a slot.
        self.arrivals: dict[int, Arrival] = {}
        #: |Q(x) - x|^2 and |x|^2 for one of this agent's messages.
        self.measured = 0.0, 0.0

    # ---- for the training loop's thread

    def start(self, background: Background, progress: Progress, horizon: int) -> None:
        """`progress` is copied: an owner passes on the announcements that it hears."""
        stages = (
            self._report(progress.packed()),
            self._step_as_owner(replace(progress), horizon),
            self._receive_steps(),
        )
        for stage in stages:
            self._jobs.append(background.start(_after(list(self._jobs), stage)))

    def finish(self, background: Background) -> None:
        """Wait until the turn is worked out and all its messages are through, or raise."""
        what, (reporting, stepping, receiving) = f"round {self.round}", self._jobs
        reporting.result()
        for exchange, job in ((self._inbound, stepping), (self._outbound, receiving)):
            exchange.wait_for_receives(what)
            background.wake()
            job.result()
        for exchange in (self._inbound, self._outbound):
            exchange.wait_for_sends(what)

    @property
    def headers(self) -> list[Header]:
        """Those of all messages, in an order that does not depend on when they came."""
        return sorted([*self._inbound.headers, *self._outbound.headers])

    # ---- in the background

    def _report(self, announcements: tuple[int, int]) -> Work[None]:
        # Each agent begins with another owner, and so they do not all send to one at once.
        for owner in sorted(self.turn.slots, key=lambda k: (k <= self._own, k)):
            parts = []
            for slot in self.turn.slots[owner]:
                weights, side = self.departures[slot.index]
                shared, residual = self._buffers[slot.index]
                change = weights - as_stored(shared, self._precisions[slot.index])
                self._distances[slot.index] = float(change.dot(change))
                if owner == self._own:
                    self._changes[slot.index], residual = unquantized(change, residual)
                else:
                    payload, _, residual = self._quantize(change, residual, slot, self._own)
                    parts += [payload, side]
                self._buffers[slot.index] = AgentBuffers(shared, residual)
            if owner != self._own:
                self._inbound.send(parts, [self._members[owner]], self.round, announcements)
            yield True

    def _step_as_owner(self, progress: Progress, horizon: int) -> Work[None]:
        if not (slots := self.turn.slots.get(self._own)):
            return
        others = [k for k in range(len(self._members)) if k != self._own]
        reports = {}
        for agent in others:
            while (payload := self._inbound.poll(self._members[agent], self.round)) is None:
                yield False
            reports[agent] = payload.split([n for s in slots for n in (s.nbytes, s.side_bytes)])
        parts = []
        for place, slot in enumerate(slots):
            changes = {self._own: self._changes.pop(slot.index)}
            sides = {self._own: self.departures[slot.index].side}
            for agent in others:
                payload, sides[agent] = reports[agent][2 * place : 2 * place + 2]
                changes[agent] = self._decode(slot, agent, payload, INBOUND)
            parts.append(self._outer_step(slot, dict(sorted(changes.items())), sides))
        for header in self._inbound.headers:
            progress.hear(header.first, header.second, horizon)
        receivers = [self._members[k] for k in others]
        self._outbound.send(parts, receivers, self.round, progress.packed())

    def _outer_step(
        self, slot: Slot, changes: dict[int, Tensor], sides: dict[int, Tensor]
    ) -> Tensor:
        owner, decay = self._owned[slot.index], 0.0
        for agent in changes if slot.has_decay else ():
            decay += self._shares[agent] * self._decay(agent, sides[agent])
        if slot.means:
            codes = [sides[agent][-slot.means_per_turn :] for agent in changes]
            owner = owner._replace(moments=owner.moments.clone())
            owner.moments[:, slot.means_in(self._cycle)] = torch.stack(codes)
        shared = self._buffers[slot.index].shared
        move, momentum = outer_step(slot, [*changes.values()], self._shares, owner, shared, decay)
        sent = self._quantize(move, owner.residual, slot, None)
        self._owned[slot.index] = OwnerBuffers(momentum, sent.residual, owner.moments)
        self._moves[slot.index] = sent.values
        return sent.payload

    def _receive_steps(self) -> Work[None]:
        waiting = dict(self.turn.slots)
        for slot in waiting.pop(self._own, ()):
            self._work_out(slot, self._moves.pop(slot.index))
            yield True
        for owner, slots in waiting.items():
            while (payload := self._outbound.poll(self._members[owner], self.round)) is None:
                yield False
            for slot, part in zip(slots, payload.split([s.nbytes for s in slots]), strict=True):
                self._work_out(slot, self._decode(slot, owner, part, OUTBOUND))
            yield True

    def _work_out(self, slot: Slot, move: Tensor) -> None:
        """s += Q, and w_k += Q - d_k."""
        index, (shared, residual) = slot.index, self._buffers[slot.index]
        shared = move.add_(shared)
        own_move = as_stored(shared, self._precisions[index]) - self.departures[index].weights
        buffers, owner = AgentBuffers(shared, residual), self._owned.get(index)
        self.arrivals[index] = Arrival(buffers, owner, own_move, self._distances[index])

    def _codec(self, slot: Slot, agent: int | None) -> Codec:
        """For an agent's message to the owner, or with None for the owner's to all."""
        stream = len(self._members) if agent is None else agent
        seed = message_seed(self._seed, stream, self.round, slot.index)
        return Codec(slot.compressor, slot.fragment.size, slot.dtype, seed)

    def _quantize(
        self, change: Tensor, residual: Tensor, slot: Slot, agent: int | None
    ) -> Quantized:
        try:
            sent = quantize(change, residual, self._zeta, self._codec(slot, agent))
        except NotFiniteError:
            raise non_finite(self._members[self._own], self.round) from None
        if not self.measured[1]:
            meant = change[:_MEASURED].add(residual[:_MEASURED], alpha=self._zeta)
            error = sent.values[:_MEASURED] - meant
            self.measured = float(error.dot(error)), float(meant.dot(meant))
        return sent

    def _decode(self, slot: Slot, sender: int, payload: Tensor, direction: int) -> Tensor:
        try:
            return self._codec(slot, sender if direction == INBOUND else None).decode(payload)
        except NotFiniteError:
            raise self._rejected(sender) from None

    def _decay(self, sender: int, side: Tensor) -> float:
        decay = from_bytes(side[:DECAY_BYTES], torch.float32)
        if not decay.isfinite():
            raise self._rejected(sender)
        # The limit of many small decays. Their sum would pass 1 in a long cycle.
        return -float(torch.expm1(-decay))

    def _rejected(self, sender: int) -> Exception:
        fault = "has content that decodes to NaN or infinity"
        return rejected(self._members[sender], f"round {self.round}", fault)


def _after(earlier: Sequence[Job], work: Work[None]) -> Work[None]:
    """Run `work` once the earlier jobs have succeeded."""
    for job in earlier:
        while not job.is_done:
            yield False
        job.result()
    yield from work
