"""One turn of the shared-model recursion, as the background thread works it out.

    1. every agent encodes its change, and sends it to the owners
    2. each owner receives those, takes the outer step, and sends that to all
    3. every agent receives the outer steps, and works out its new state

Nothing here changes the agent's state or touches its parameters. `cycle.py` does that.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.background import Background, Job, Work
from .._utils.buffer_pool import empty_like
from .._utils.host_copies import pinned_for
from ..cluster.owner_channel import INBOUND, OUTBOUND, Exchange
from ..compression.randomness import message_seed
from ..errors import MessageError
from ..gossip.backends.staging import Pending
from ..optim.agent.progress import Progress
from ..transport.farewells import non_finite
from ..transport.frames import Header, rejected
from .equations import Quantized, decay_in, quantize, step_as_owner, unquantized
from .history import Move, version_of
from .messages import Codec, NotFiniteError
from .plan import Slot
from .state import Arrival, Departure, SharedModel
from .storage import as_stored

_MEASURED = 8192  # entries of a turn, from which the compression error is estimated


class TurnInFlight:
    """A turn that has left and not yet arrived. Agents are named by position among the members.

    All its dicts are by the index of a slot.
    """

    def __init__(
        self,
        recursion: SharedModel,
        number: int,
        departures: dict[int, Pending[Departure]],
        exchanges: tuple[Exchange, Exchange],
        round_: int,
        seed: int,
    ) -> None:
        self.number, self.round, self.departures = number, round_, departures
        self.turn = recursion.plan.turn(number)
        self._recursion, self._cycle = recursion, number // len(recursion.plan.turns)
        self._inbound, self._outbound = exchanges
        self._members: Sequence[int] = recursion.plan.ownership.members
        self._own, self._seed = recursion.position, seed
        owned = self.turn.slots.get(self._own, ())
        self._owned = {slot.index: recursion.owned[slot.index] for slot in owned}
        self._changes: dict[int, Tensor] = {}  # Q_k, of the fragments that this agent owns
        self._residuals: dict[int, Tensor] = {}  # r_k after this turn
        self._distances: dict[int, float] = {}
        self._jobs: list[Job] = []
        #: The owners' messages to all, as far as this agent has them.
        self.moves: dict[int, Tensor] = {}
        #: Whether no earlier turn is in flight. Only then does its result take memory.
        self.is_next = False
        #: The result of the turn.
        self.arrivals: dict[int, Arrival] = {}
        #: |Q(x) - x|^2 and |x|^2 for one of this agent's messages.
        self.measured = 0.0, 0.0

    # ---- for the training loop's thread

    def start(self, background: Background, progress: Progress, horizon: int) -> None:
        """`progress` is copied: an owner passes on the announcements that it hears."""
        stages = (
            self._report(progress.packed()),
            self._step_as_owner(replace(progress), horizon),
            self._receive_moves(),
        )
        for stage in stages:
            self._jobs.append(background.start(_after(list(self._jobs), stage)))

    def settle(self, background: Background) -> None:
        """Wait until all the turn's messages are through, or raise."""
        what, (reporting, stepping, _) = f"round {self.round}", self._jobs
        reporting.result()
        self._inbound.wait_for_receives(what)
        background.wake()
        stepping.result()
        self._outbound.wait_for_receives(what)
        for exchange in (self._inbound, self._outbound):
            exchange.wait_for_sends(what)

    def finish(self, background: Background) -> None:
        """Wait until the turn is worked out too."""
        self.is_next = True
        self.settle(background)
        background.wake()
        self._jobs[-1].result()

    def salvage(self) -> None:
        """Once the background thread has stopped, take in the moves that have come."""
        for owner in self.turn.slots:
            with contextlib.suppress(MessageError):  # it was cut short
                self._take_moves(owner)

    @property
    def headers(self) -> list[Header]:
        """Those of all messages, in an order that does not depend on when they came."""
        return sorted([*self._inbound.headers, *self._outbound.headers])

    # ---- in the background

    def _report(self, announcements: tuple[int, int]) -> Work[None]:
        while not all(departure.is_ready() for departure in self.departures.values()):
            yield False
        # Each agent begins with another owner, and so they do not all send to one at once.
        for owner in sorted(self.turn.slots, key=lambda k: (k <= self._own, k)):
            parts = [part for slot in self.turn.slots[owner] for part in self._report_on(slot)]
            if owner != self._own:
                self._inbound.send(parts, [self._members[owner]], self.round, announcements)
            yield True

    def _report_on(self, slot: Slot) -> list[Tensor]:
        """What goes to the owner, which is nothing if that is this agent."""
        recursion, index = self._recursion, slot.index
        weights, side = self.departures[index].finish()
        shared = as_stored(recursion.shared.read(slot.fragment), recursion.precisions[index])
        change = torch.sub(weights, shared, out=empty_like(weights))
        residual = recursion.residual.read(slot.fragment)
        self._distances[index] = float(change.dot(change))
        if slot.owner == self._own:
            self._changes[index], self._residuals[index] = unquantized(change, residual)
            return []
        payload, self._residuals[index] = self._quantize(change, residual, slot, self._own)
        return [payload, side]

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
            sides = {self._own: self.departures[slot.index].finish().side}
            for agent in others:
                payload, sides[agent] = reports[agent][2 * place : 2 * place + 2]
                changes[agent] = self._decode(slot, agent, payload, INBOUND)
            parts.append(self._outer_step(slot, changes, sides))
        for header in self._inbound.headers:
            progress.hear(header.first, header.second, horizon)
        receivers = [self._members[k] for k in others]
        self._outbound.send(parts, receivers, self.round, progress.packed())

    def _outer_step(
        self, slot: Slot, changes: dict[int, Tensor], sides: dict[int, Tensor]
    ) -> Tensor:
        for agent, side in sides.items() if slot.has_decay else ():
            if not math.isfinite(decay_in(side)):
                raise self._rejected(agent)
        shares, shared = self._recursion.shares, self._recursion.shared.read(slot.fragment)
        move, owner = step_as_owner(
            slot, changes, sides, shares, self._owned[slot.index], shared, self._cycle, self.round
        )
        sent = self._quantize(move, owner.residual, slot, None)
        self._owned[slot.index] = owner._replace(residual=sent.residual)
        self.moves[slot.index] = sent.payload
        return sent.payload

    def _take_moves(self, owner: int) -> bool:
        """Whether this agent has that owner's moves by now."""
        slots = self.turn.slots[owner]
        if owner == self._own or slots[0].index in self.moves:
            return True
        if (payload := self._outbound.poll(self._members[owner], self.round)) is None:
            return False
        parts = payload.split([slot.nbytes for slot in slots])
        self.moves.update(zip((slot.index for slot in slots), parts, strict=True))
        return True

    def _receive_moves(self) -> Work[None]:
        for owner in sorted(self.turn.slots, key=lambda k: k != self._own):
            while not (self.is_next and self._take_moves(owner)):
                yield False
            for slot in self.turn.slots[owner]:
                self.work_out(slot)
                yield True

    def work_out(self, slot: Slot) -> None:
        """s += Q, and w_k += Q - d_k. The result goes to `arrivals`."""
        recursion, index, logged = self._recursion, slot.index, None
        before = recursion.shared.read(slot.fragment)
        shared = self._decode(slot, slot.owner, self.moves[index], OUTBOUND, before)
        weights = self.departures[index].finish().weights
        stored = as_stored(shared, recursion.precisions[index])
        own_move = pinned_for(torch.sub(stored, weights, out=empty_like(weights)), slot.device)
        if recursion.history:
            spec, seed = recursion.plan.ownership.compressor.spec, self._codec(slot, None).seed
            logged = Move(spec, seed, self.moves[index].numpy().tobytes()), version_of(shared)
        residual, owner = self._residuals[index], self._owned.get(index)
        self.arrivals[index] = Arrival(
            shared, residual, owner, own_move, self._distances[index], logged
        )

    def _codec(self, slot: Slot, agent: int | None) -> Codec:
        """For an agent's message to the owner, or with None for the owner's to all."""
        stream = len(self._members) if agent is None else agent
        seed = message_seed(self._seed, stream, self.round, slot.index)
        return Codec(slot.compressor, slot.fragment.size, slot.dtype, seed)

    def _quantize(
        self, change: Tensor, residual: Tensor, slot: Slot, agent: int | None
    ) -> Quantized:
        zeta = self._recursion.zeta
        try:
            sent = quantize(change, residual, zeta, self._codec(slot, agent))
        except NotFiniteError:
            raise non_finite(self._members[self._own], self.round) from None
        if not self.measured[1]:
            old, new = residual[:_MEASURED], sent.residual[:_MEASURED]
            meant, error = change[:_MEASURED].add(old, alpha=zeta), (1 - zeta) * old - new
            self.measured = float(error.dot(error)), float(meant.dot(meant))
        return sent

    def _decode(
        self, slot: Slot, sender: int, payload: Tensor, direction: int, *terms: Tensor
    ) -> Tensor:
        codec = self._codec(slot, sender if direction == INBOUND else None)
        try:
            return codec.decode(payload, *terms)
        except NotFiniteError:
            raise self._rejected(sender) from None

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
