"""The driver, which joins a replica to the training loop and to the mailbox.

The loop's thread only copies a turn's weights out, and adds its result. All else happens in a
background thread, while the loop takes its next steps. Each pace has a subclass.
"""

import contextlib
import functools
import logging
import threading
import time
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from .._utils.background import Background, Work
from .._utils.host_copies import Pending
from .._utils.quota import quota
from ..cluster import transfers
from ..cluster.mailbox import OVERHEAD, Mailbox
from ..cluster.process_group import ProcessGroup
from ..cluster.vitals import whose
from ..method import Method, OmegaEstimate
from ..parameters.layout import Layout
from ..theory import Rates
from ..topology import Topology
from ..transport.frames import rejected
from .anchor import Anchor
from .equations import Departure
from .messages import Mail, Message, pack, unpack
from .owner import Lease
from .replica import Replica
from .screening import describe_fault
from .short_steps import ShortSteps
from .weights import HostCopy, Weights, copy_all

logger = logging.getLogger(__name__)

R = TypeVar("R", bound=Replica)

POLL = 0.05  # seconds
_MENDING_SECONDS = 60.0  # before the shared model is shown


class SharedModel(Method, Generic[R]):
    """One agent's part in the shared model. It lasts through regroupings and changes of options."""

    distorts = runs_alone = True
    #: Why an owner has last refused this agent's report.
    fault = ""
    replica_kind: type[R]
    weights: Weights
    _replica: R
    _group: ProcessGroup

    def __init__(self, agent: int, layout: Layout, mailbox: Mailbox, keeps_moves: bool) -> None:
        self._agent, self.layout, self._mailbox = agent, layout, mailbox
        self._keeps_moves, self._has_started = keeps_moves, False
        self._background = Background("actc-turns", layout.device)
        self._lock, self._changed = threading.Lock(), threading.Event()
        self._refusals = Counter[int]()
        self.anchor: Anchor | None = None
        self._members = self._most_members = 0  # in this term, and since they last grew
        self._error: BaseException | None = None

    def configure(
        self, lease: Lease, topology: Topology, inner: ShortSteps | None, layout: Layout
    ) -> None:
        """Take a lease, with nothing in flight. After a start, it keeps all the state that fits."""
        quota.claim(layout, layout.tensors)
        self._describe(lease, topology)
        self.measured, self.layout = OmegaEstimate(len(lease.plan.slots)), layout
        self.is_open, weights = False, Weights(lease.plan, layout, inner)
        if self._has_started:
            weights.take_over(self.weights)
            with self.replica() as replica:
                replica.take_lease(lease)
        self.weights = weights

    def _describe(self, lease: Lease, topology: Topology) -> None:
        plan, members = lease.plan, lease.plan.ownership.members
        self.lease, self.topology, self.rates = lease, topology, Rates(lease.zeta, 0.0)
        self.senders = self.receivers = [member for member in members if member != self._agent]
        self.gap, self.horizon = plan.gap, plan.gap + plan.delay if self.senders else 1
        self.bytes_per_round = (
            plan.bytes_per_cycle(OVERHEAD)[members.index(self._agent)] / plan.cycle
        )

    @contextlib.contextmanager
    def replica(self) -> Iterator[R]:
        """For any thread. It has every turn that the loop has applied."""
        with self._lock:
            self._catch_up()
            yield self._replica

    # ---- what a pace adds

    def _catch_up(self) -> None:
        """Before each use of the replica."""

    def _collect(self) -> None:
        """After each event of the replica's."""

    @abstractmethod
    def _count(self, messages: Sequence[Message], nbytes: int) -> None:
        """A letter of so many bytes has been sent."""

    # ---- starting and ending

    def start(self) -> None:
        self.start_at(HostCopy.of_parameters(self.layout))

    def start_apart(self, group: ProcessGroup, what: str) -> None:
        transfers.swap(self.layout, transfers.average(group, self.layout, what))
        self.start()

    def start_at(self, shared: HostCopy | R, residual: HostCopy | None = None) -> None:
        """It keeps the arguments, and copies nothing. `shared` is the same on all agents."""
        if isinstance(shared, HostCopy):
            compressor = self.lease.plan.ownership.compressor
            shared = self.replica_kind(self._agent, shared, compressor, self._keeps_moves)
        shared.take_lease(self.lease, residual or HostCopy.for_residual(self.layout))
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
                asked = replica.asked_to_mend(replica.mending)
                damaged = [k for k in damaged if replica.intact(k) is None]
            has_hope = asked and not any(map(self._mailbox.has_ended, asked))
            if damaged and not (has_hope and time.monotonic() < deadline):
                logger.error(
                    "Agent %d has a damaged copy of the shared model, and no peer is there to mend "
                    "it. Export from another agent, or resume from a checkpoint.", self._agent,
                )  # fmt: skip
                return
            time.sleep(POLL * bool(damaged))

    def _begin_replicas_term(self, term: int, members: Sequence[int]) -> None:
        """With the replica locked."""
        if len(members) > self._members:
            self.anchor, self._most_members = None, len(members)
        elif 2 * len(members) <= self._most_members and self.anchor is None:
            self.anchor = Anchor(self._replica)
        self._members = len(members)
        self._send(self._replica.begin_term(term, members))

    def retire(self) -> None:
        self.is_open = False
        self.close()

    def close(self) -> None:
        self._background.close()

    def _name_the_faulty(self, agents: Iterable[int], step: int) -> None:
        for agent in agents:
            self._refusals[agent] += 1
            if agent == self._agent and ((gauge := self._replica.gauges.last) or not self.fault):
                self.fault = describe_fault(gauge)
            if (count := self._refusals[agent]) & (count - 1) == 0:  # ever more rarely
                logger.warning(
                    "Agent %d is faulty near step %d, in %d turns so far: its weights hold NaN, or "
                    "its steps or gradients are far larger than the others'. Its change is left "
                    "out, and it starts again from the shared model with a fresh optimizer state. "
                    "If this recurs, check its learning rate, its data and its host's memory.%s",
                    agent, step, count, whose([agent]),
                )  # fmt: skip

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

    def _measure(self, index: int, departure: Pending[Departure]) -> Mail:
        self._replica.measure(index, departure.finish())
        return []

    def _in_sending_order(self, owners: Iterable[int]) -> list[int]:
        """Each agent begins with another owner, and so they do not all send to one at once."""
        own = self.lease.plan.ownership.members.index(self._agent)
        return sorted(owners, key=lambda k: (k <= own, k))

    def _send(self, mail: Mail) -> None:
        letters = defaultdict[int, list[Message]](list)
        for peer, message in mail:
            letters[peer].append(message)
        for peer, messages in letters.items():
            self._mailbox.send(peer, letter := pack(*messages))
            self._count(messages, len(letter) + OVERHEAD)

    # ---- in the mailbox's threads

    def on_letter(self, sender: int, letter: bytearray | None) -> None:
        self._start(functools.partial(self._read, sender, letter))

    def _read(self, sender: int, letter: bytearray | None) -> Mail:
        try:
            messages = unpack(letter or b"")
        except ValueError:
            fault = "has the wrong length or damaged content (its checksum fails)"
            raise rejected(sender, "the shared model", fault) from None
        return [each for message in messages for each in self._receive(sender, message)]

    def _receive(self, sender: int, message: Any) -> Mail:
        return self._replica.receive(sender, message)

    def on_redial(self) -> None:
        self._start(self._replica.repeat)

    def on_end(self, peer: int) -> None:
        self._changed.set()
