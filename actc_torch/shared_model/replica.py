"""The replica: an agent's copy of the shared model, and the part of the protocol that keeps it.

It has no I/O, clock or thread. Each method takes an event, and returns the messages to send. Each
pace has a subclass, which adds the turns.

- **A gap.** Whoever lacks a version sends an `Ask`, and gets the moves or else the values. That one
  rule serves a lost message, a lost owner, a newcomer, and a copy whose checksum is wrong.
- **A term** begins with every member telling its `Position`, and from then on refusing older
  messages. Each fills its gaps up to the highest version, and is then *settled*. It takes back a
  report whose move no member holds. That change is still in its weights, and is reported again.
"""

import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.hashing import fingerprint
from ..compression import Compressor, make_compressor
from ..compression.compact_eden import compact
from . import precision
from .codec import Codec, NotFiniteError, as_tensor
from .equations import Departure, after_move, distance, find_change, quantize, unquantized
from .fragments import Fragment
from .log import Log, RingFile, checksum_of
from .messages import UNKNOWN, Answer, Ask, Mail, Message, Move, Position, Pulse, Report
from .moments import weigh
from .owner import Lease, Moment, Owner
from .plan import Slot
from .screening import Gauges
from .weights import HostCopy

logger = logging.getLogger(__name__)

_KEPT_BYTES = 3  # of moves, for each entry. Beyond 4, the values are shorter.
_WILD = 2.0**16  # no weight is so large, and most that a flipped bit has raised are
_MEASURED = 8192  # entries of a report, from which the compression error is estimated


class Own(NamedTuple):
    """This agent's change to a fragment."""

    report: Report
    residual: Tensor | None  # r_k once the change has counted, or None for 0
    distances: np.ndarray  # as `find_change` gives them
    measured: tuple[float, float]  # |Q(x) - x|^2 and |x|^2, or zeros


class Replica(ABC):
    """The shared model and the residuals of one agent, with a log for each fragment."""

    lease: Lease
    owner: Owner
    residual: HostCopy

    def __init__(self, agent: int, shared: HostCopy, given: Compressor, keeps_moves: bool) -> None:
        """Only one that `keeps_moves` can bring up a copy that is more than a move behind."""
        self.agent, self.shared = agent, shared
        self._file = RingFile(keeps_moves * _KEPT_BYTES * sum(map(len, shared.flat)))
        # A move may be from before the agents changed their compressor.
        self._compressors = [*map(compact, (given, *map(make_compressor, ("eden:1", "eden:2"))))]
        self.fragments: list[Fragment] = []
        self.logs: list[Log] = []
        self.cut, self.term, self.is_settled = "", UNKNOWN, False
        self.gauges = Gauges()
        self._peers: list[int] = []
        self._positions: dict[int, list[int]] = {}
        self._mending: dict[int, tuple[Ask, list[int]]] = {}  # with the peers that are left to ask
        self._early: list[tuple[int, Message]] = []  # of a later term, or for a later version

    # ---- what a pace adds

    @abstractmethod
    def _receive(self, sender: int, message: Report | Move | Pulse) -> Mail: ...

    @abstractmethod
    def _advance(self, index: int) -> Mail:
        """Take the fragment's turn as far as it can go."""

    @abstractmethod
    def _go_on(self) -> Mail:
        """The agent is settled. Take back the older terms' reports that no move has included."""

    def _write(self, index: int, values: Tensor, moves: Sequence[Move] | None) -> None:
        """The log is at a new version, to which these `moves` have led, if they are known."""
        self.shared.write(self.fragments[index], values)

    # ---- leases and terms

    def track(self, fragments: Iterable[Fragment], version: int = 0) -> None:
        """From now on the model has these fragments. Those that it had keep their logs.

        A newcomer's `version` is UNKNOWN, since only checksums can place its copy.
        """
        known, self.fragments = dict(zip(self.fragments, self.logs, strict=True)), list(fragments)
        if list(known) == self.fragments:
            return
        self.logs = [
            known.get(each)
            or Log(self._file, each.nbytes, version, checksum_of(self.shared.read(each)))
            for each in self.fragments
        ]
        self.cut, self.gauges = fingerprint(repr(self.fragments)), Gauges()

    def take_lease(self, lease: Lease, residual: HostCopy | None = None) -> None:
        """A term has to begin next. A `residual` makes it a start."""
        owner = Owner(lease, self.agent)
        if residual is None:
            owner.take_over(self.owner)
        else:
            self.residual = residual
        self.lease, self.owner = lease, owner
        self._compressors[0] = lease.plan.ownership.compressor
        self.track(slot.fragment for slot in lease.plan.slots)

    def begin_term(self, term: int, members: Sequence[int]) -> Mail:
        self.term, self._peers = term, [member for member in members if member != self.agent]
        self._positions, self._mending, self.is_settled = {}, {}, False
        self.owner.screen.keep_only(members)
        return self._position() + self._fill_gaps() + self._take_early()

    def _position(self) -> Mail:
        position = Position(self.term, self.cut, tuple(log.head[0] for log in self.logs))
        return [(peer, position) for peer in self._peers]

    def repeat(self) -> Mail:
        """Messages may have been lost. Say again all that a peer could be waiting for."""
        mail = self._position() + self._fill_gaps()
        return mail + [(peers[0], ask) for ask, peers in self._mending.values()]

    def receive(self, sender: int, message: Message) -> Mail:
        if message.term != self.term:
            self._early += [(sender, message)] * (message.term > self.term)
            return []
        if isinstance(message, Position):
            known = self._positions.get(sender, ()) or [UNKNOWN] * len(self.logs)
            # Agents differ in the cut only while none of them lacks anything.
            versions = message.versions if message.cut == self.cut else known
            self._positions[sender] = [*map(max, known, versions)]
            return self._fill_gaps()
        if isinstance(message, Ask):
            return self._take_ask(sender, message)
        if isinstance(message, Answer):
            mail = self._take_answer(sender, message) + self._advance(message.fragment)
        else:
            mail = self._receive(sender, message)
        return mail + self._settle() + self._take_early()

    def _take_early(self) -> Mail:
        early, self._early = self._early, []
        return [each for pair in early for each in self.receive(*pair)]

    def _owner_of(self, index: int) -> int:
        plan = self.lease.plan
        return plan.ownership.members[plan.slots[index].owner]

    # ---- this agent's change

    def measure(self, index: int, departure: Departure) -> None:
        """For the gauge. Call it for all fragments of a turn, before any of them is reported."""
        slot, steps = self.lease.plan.slots[index], departure.steps
        if not steps:
            return
        shared = self.shared.as_stored(slot.fragment, self.shared.read(slot.fragment))
        squares = distance(slot, departure, shared)
        # A damaged copy is no fault of the agent's own weights.
        if self.gauges.is_usual(index, squares, steps) or self.intact(index) is not None:
            self.gauges.note(index, squares, steps, departure.moment, slot.fragment.size)

    def own_change(
        self, lease: Lease, slot: Slot, shared: Tensor, departure: Departure, when: Moment
    ) -> Own:
        """It changes no state."""
        fragment, position = slot.fragment, lease.plan.ownership.members.index(self.agent)
        change, distances = find_change(slot, departure, self.shared.as_stored(fragment, shared))
        (values, side, marks), old = change, self.residual.read(fragment)
        codec, zeta = lease.codec(slot, position, when.steps), lease.zeta
        head = self.term, slot.index, self.logs[slot.index].version, codec.seed
        report = Report(*head, b"", side.numpy().tobytes(), when.note)
        with contextlib.suppress(NotFiniteError):
            if np.isinf(distances).any():
                raise NotFiniteError
            report = report._replace(gauge=when.gauge, marks=marks)
            if departure.ratios is not None:
                weigh(values, departure.ratios)
            if slot.owner == position:
                values = unquantized(values, old)
                return Own(report._replace(payload=values), None, distances, (0.0, 0.0))
            payload, residual = quantize(fragment, values, old, zeta, codec, marks.edited)
            meant = values[:_MEASURED].add(old[:_MEASURED], alpha=zeta)
            error = (1 - zeta) * old[:_MEASURED] - residual[:_MEASURED]
            measured = float(error.dot(error)), float(meant.dot(meant))
            residual = precision.converted(residual, precision.of_residual(slot.dtype))
            return Own(report._replace(payload=payload), residual, distances, measured)
        return Own(report, old, distances, (0.0, 0.0))

    # ---- checksums

    def intact(self, index: int) -> Tensor | None:
        """The fragment's values, unless they have changed since their version was applied."""
        values = self.shared.read(self.fragments[index])
        return values if checksum_of(values) == self.logs[index].checksum else None

    def _head_values(self, index: int) -> Tensor | None:
        """Likewise for the highest version that the agent holds."""
        return self.intact(index)

    def codec_of(self, move: Move) -> Codec:
        """Raises NotFiniteError if no compressor fits its payload."""
        size, dtype = self.fragments[move.fragment].size, self.fragments[move.fragment].dtype
        for compressor in (each.for_dtype(dtype) for each in self._compressors):
            if compressor.nbytes(size) == len(move.payload):
                return Codec(compressor, size, dtype, move.seed)
        raise NotFiniteError

    def after(self, values: Tensor, moves: Iterable[Move]) -> Tensor | None:
        """None if a move cannot be decoded."""
        with contextlib.suppress(NotFiniteError):
            for move in moves:
                fragment, codec = self.fragments[move.fragment], self.codec_of(move)
                values = after_move(fragment, values, codec, move.payload, move.marks)
            return values
        return None

    def mend(self, damaged: Iterable[int]) -> Mail:
        """Ask for the values of these fragments, which are not `intact`."""
        unasked = [index for index in damaged if index not in self._mending]
        return [each for k in unasked for each in self._mend(k, self.logs[k].version)]

    @property
    def mending(self) -> Collection[int]:
        return self._mending.keys()

    def asked_to_mend(self, indices: Iterable[int]) -> list[int]:
        return [self._mending[index][1][0] for index in indices if index in self._mending]

    def _mend(self, index: int, version: int) -> Mail:
        logger.warning(
            "Agent %d: its copy of fragment %d of the shared model has a wrong checksum, and is "
            "fetched again. If this recurs, test this host's memory.", self.agent, index,
        )  # fmt: skip
        peers = sorted(self._peers, key=lambda peer: peer != self._owner_of(index))
        self._mending[index] = Ask(self.term, index, version, UNKNOWN), peers
        return self._ask_next(index)

    def _ask_next(self, index: int) -> Mail:
        ask, peers = self._mending[index]
        if peers:
            return [(peers[0], ask)]
        del self._mending[index]
        self._reseal(index)
        return self._advance(index)

    def _reseal(self, index: int, weights: Tensor | None = None) -> None:
        """No copy is whole. The damaged one stays, so that every step still counts once.

        Only its wild entries give way, to the agent's own `weights`. The owner's copy prevails.
        """
        values, log = self.shared.read(self.fragments[index]), self.logs[index]
        if weights is None:
            values = torch.where(values.abs() <= _WILD, values, 0)
        else:
            values = torch.where((values - weights).abs() <= weights.abs().max(), values, weights)
        self.shared.write(self.fragments[index], values)
        log.restart(log.version, checksum_of(values))

    # ---- gaps

    def _gaps(self) -> dict[int, int]:
        """For each fragment of which a member holds a higher version, that member."""
        found = {}
        for index, log in enumerate(self.logs):
            heads = ((versions[index], k) for k, versions in self._positions.items())
            version, holder = max(heads, default=(UNKNOWN, self.agent))
            if version > log.head[0]:
                found[index] = holder
        return found

    def ask(self, index: int) -> Ask:
        return Ask(self.term, index, *self.logs[index].head)

    def _fill_gaps(self) -> Mail:
        if len(self._positions) < len(self._peers):
            return []
        return [(k, self.ask(index)) for index, k in self._gaps().items()] or self._settle()

    def _settle(self) -> Mail:
        if self.is_settled or len(self._positions) < len(self._peers) or self._gaps():
            return []
        self.is_settled = True
        return self._go_on()

    def answer(self, ask: Ask) -> Answer:
        """The way from the asker's copy to this agent's highest version. It changes no state."""
        index, log = ask.fragment, self.logs[ask.fragment]
        head, ledger = (ask.term, index, ask.checksum), tuple(log.ledger.items())
        if log.version == UNKNOWN:
            return Answer(*head)
        if (moves := log.moves_since(ask.version, ask.checksum)) is not None:
            return Answer(*head, *log.head, moves, b"", ledger)
        is_mending = (ask.version, ask.checksum) == (log.version, UNKNOWN)
        if is_mending and (values := self.intact(index)) is not None:
            return Answer(*head, log.version, log.checksum, (), values.numpy().tobytes(), ledger)
        if (values := self._head_values(index)) is None:
            return Answer(*head)
        return Answer(*head, *log.head, log.latest, values.numpy().tobytes(), ledger)

    def _take_ask(self, sender: int, ask: Ask) -> Mail:
        index, log = ask.fragment, self.logs[ask.fragment]
        if ask.version > log.head[0] != UNKNOWN:
            self._early.append((sender, ask))
            return []
        answer = self.answer(ask)
        is_damaged = answer.version == UNKNOWN != log.version and index not in self._mending
        return [(sender, answer), *(self._mend(index, log.head[0]) if is_damaged else ())]

    def _take_answer(self, sender: int, answer: Answer) -> Mail:
        index, log = answer.fragment, self.logs[answer.fragment]
        is_needed = index in self._mending or UNKNOWN in (log.version, log.checksum)
        if answer.version == log.version and not is_needed and sender != self._owner_of(index):
            return []  # it comes late, and would undo a copy that the owner has handed to all
        if self.take(answer):
            asked = self._mending.get(index)
            if asked and answer.values and answer.version >= asked[0].version:
                del self._mending[index]
            return []
        if index not in self._mending:
            again = [(sender, self.ask(index))] if index in self._gaps() else []
            return (self._refuse_asks(index) if answer.version == UNKNOWN else []) + again
        if (peers := self._mending[index][1])[0] != sender:
            return []
        del peers[0]
        return self._ask_next(index)

    def _refuse_asks(self, index: int) -> Mail:
        """Those for a version that this agent cannot get. Its damaged holder may be the asker."""
        early, self._early, mail = self._early, [], Mail()
        for sender, each in early:
            if isinstance(each, Ask) and (each.term, each.fragment) == (self.term, index):
                mail.append((sender, Answer(self.term, index, each.checksum)))
            else:
                self._early.append((sender, each))
        return mail

    def go_back(self, index: int, values: Tensor) -> None:
        """Set a newcomer's copy to older values, from which it lacks less."""
        self.logs[index].restart(UNKNOWN, checksum_of(values))
        self._write(index, values, None)

    def take(self, answer: Answer) -> bool:
        """Bring the copy up to the answer's version. False if it has to be asked for again."""
        dtype = self.fragments[answer.fragment].dtype
        values = as_tensor(answer.values).view(dtype) if answer.values else None
        is_damaged = values is not None and checksum_of(values) != answer.checksum
        return answer.version != UNKNOWN and not is_damaged and self._take(answer, values)

    def _take(self, answer: Answer, values: Tensor | None) -> bool:
        index, log = answer.fragment, self.logs[answer.fragment]
        if answer.version < log.version or (values is None and answer.base != log.checksum):
            return True  # an earlier answer has done its work
        moves = None if answer.checksum != log.checksum else answer.moves[:0]
        if values is None:
            moves = answer.moves
            values = self.after(self.shared.read(self.fragments[index]), moves)
        if values is None or checksum_of(values) != answer.checksum:
            log.restart(log.version, UNKNOWN)
            return False
        if (answer.version, answer.checksum) != (log.version, log.checksum):
            log.restart(answer.version, answer.checksum, answer.moves[-1:])
            log.ledger = dict(answer.ledger)
        self._write(index, values, moves)
        return True
