"""One round: compress, exchange and combine."""

import contextlib
import functools
import time
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor

from ..backends.messages import Message
from ..backends.staging import Pending
from ..cluster.node.placement import Placement
from ..cluster.process_group import ProcessGroup
from ..compression import CompressorSpec
from ..compression.eden import Eden
from ..compression.randomness import message_seed
from ..corrections.side_payload import Note
from ..errors import ACTCError
from ..options import Options, check_names, takes_options
from ..parameters.layout import Chunk
from ..topology import TopologySpec
from ..transport.farewells import non_finite
from ..transport.frames import rejected
from . import transfers
from .agent import Agent
from .state import AgentState, Trainee
from .statistics import Stats
from .tuning.balance import Balance
from .tuning.tuner import Tuner

__all__ = ["ACTCCommunicator", "Stats"]

_ROUNDS_BEFORE_JUDGING_OMEGA = 8
_seed = functools.lru_cache(1024)(message_seed)


class ACTCCommunicator(Agent):
    """ACTC for a list of tensors: change them in place, then call `step()`.

    `recursions/` has the equations. `frozen` tensors are never exchanged in a round; they are only
    copied from rank 0 at the start.

    >>> import torch
    >>> w = torch.zeros(3)
    >>> communicator = ACTCCommunicator([w])
    >>> w += 1
    >>> communicator.step()
    >>> communicator.steps
    1
    """

    _tuner: Tuner | None = None

    @takes_options(has_optimizer=False)
    def __init__(
        self,
        tensors: Iterable[Tensor],
        topology: TopologySpec = Options.topology,
        compressor: CompressorSpec = Options.compressor,
        *,
        frozen: Iterable[Tensor] = (),
        **options: Any,
    ) -> None:
        if isinstance(tensors, Tensor):
            raise TypeError("Expected a list of tensors. Wrap a single one: [tensor].")
        check_names(options, "ACTCCommunicator", has_optimizer=False)
        chosen, tensors = Options(topology, compressor, **options), list(tensors)
        super().__init__(chosen, Placement(chosen, tensors), tensors, frozen)

    @classmethod
    def _for_optimizer(
        cls, options: Options, placement: Placement, trainee: Trainee
    ) -> "ACTCCommunicator":
        communicator = cls.__new__(cls)
        Agent.__init__(communicator, options, placement, *trainee.selection.split(), trainee)
        if options.overhead is not None and communicator.world_size > 1:
            node = communicator._node
            communicator._tuner = Tuner(node, functools.partial(_empty_the_wire, node))
        return communicator

    def balance(self, batch_size: int) -> Balance:
        """What sizes the agents' batches to their speeds, for a batch sampler."""
        if self.world_size == 1:
            return Balance(0, 1, batch_size)
        if (tuner := self._tuner) is None:
            raise ValueError(
                "Batches follow the tuner's timings, and it is off. Use actc.wrap, or give "
                "overhead=0.25. With tuned=() it changes no option."
            )
        if tuner.balance is None or tuner.balance.batch_size != batch_size:
            tuner.balance = Balance(self.rank, self.world_size, batch_size)
        return tuner.balance

    def step(self) -> None:
        """Count a local step, and run a round after every `local_steps` of them."""
        self.check_not_averaging("step()")
        if self._saved is not None:
            self._prepare_after_change()
        self.check_tensors()
        progress = self._progress
        progress.steps, progress.local = progress.steps + 1, progress.local + 1
        if self.world_size > 1:
            self._node.totals.uncompressed += self._node.layout.nbytes * self._out_degree
        if progress.local < self.options.local_steps:
            if self._node.passes and not progress.holding:
                self._node.passes.nudge()
        elif self.world_size == 1:
            progress.news(True, lambda: 0)
            progress.finish_round()
        else:
            self._network.round(lambda: self._exchange(active=True))

    def _exchange(self, active: bool) -> None:
        if self._node.passes is None or self._node.channel is None:
            raise self._node.split or ACTCError(
                "An earlier start failed. Call resync() on every agent."
            )
        self.check_tensors()
        mesh = self._network.mesh
        with self._tuner.around_round(mesh, active) if self._tuner else contextlib.nullcontext():
            _Round(self._node).run(mesh, active)
            if self._progress.rounds + 1 == self._progress.restart_round:
                self._node.renew(mesh)


def _empty_the_wire(node: AgentState) -> None:
    _Round(node).apply_all_in_flight()


class _Arrival(NamedTuple):
    """What came for one chunk, all checked, with the agent's own last."""

    messages: list[Message]
    notes: list[Note]  # riders travel behind the last chunk


class _Round:
    def __init__(self, node: AgentState) -> None:
        assert node.passes is not None and node.channel is not None
        self._node, self._passes, self._channel = node, node.passes, node.channel
        self._number = node.progress.rounds + 1

    def run(self, mesh: ProcessGroup, active: bool) -> None:
        node, channel, start = self._node, self._channel, time.perf_counter()
        channel.waited = 0.0
        self._recentre(mesh)
        self._send(node.progress.news(active, lambda: node.wiring.horizon))
        # Messages that are applied late: there are none right after a start.
        is_due = len(channel.in_flight) > node.options.lag
        self._apply(channel.in_flight[0] if is_due else None, has_sent=True)
        node.layout.note_change()
        node.totals.sent += channel.bytes_per_round
        node.totals.wait += channel.waited
        node.totals.codec += time.perf_counter() - start - channel.waited
        if self._number >= _ROUNDS_BEFORE_JUDGING_OMEGA:
            node.wiring.warn_if_unstable(self._passes.omega)

    def apply_all_in_flight(self) -> None:
        for round_ in list(self._channel.in_flight):
            self._apply(round_, has_sent=False)

    def _send(self, news: tuple[int, int]) -> None:
        """The wire carries one chunk while the next is encoded."""
        node, unsent = self._node, deque[tuple[Chunk, list[Pending]]]()
        for chunk in node.layout.chunks:
            unsent.append((chunk, self._encode(chunk)))
            is_last = chunk is node.layout.chunks[-1]
            while unsent and (is_last or all(each.is_ready() for each in unsent[0][1])):
                oldest, contents = unsent.popleft()
                if not all(each.finish() for each in contents):
                    raise non_finite(node.agent, self._number)
                self._channel.send(self._number, oldest.index, news)
        if not node.progress.holding:
            self._passes.after_sending()

    def _encode(self, chunk: Chunk) -> list[Pending[bool]]:
        node, passes, contents = self._node, self._passes, []
        part = passes.recursion.part(chunk, self._number)
        message, note = self._own(self._number, chunk)
        if part.size and node.progress.holding:
            passes.send_nothing(part, message)
        elif part.size:
            contents.append(passes.compress(part, message))
        return contents + (node.riders.pack(self._number, note.payload) if note else [])

    def _apply(self, arriving: int | None, has_sent: bool) -> None:
        node, round_, chunks = self._node, self._number, self._node.layout.chunks
        arrivals: Iterable[_Arrival] = (self._receive(arriving, chunk) for chunk in chunks)
        if node.options.lag:  # the wire is busy anyway, so check all before applying any
            arrivals = list(arrivals)
        for chunk, (messages, notes) in zip(chunks, arrivals, strict=True):
            if not node.progress.holding:
                own = self._own(round_, chunk)[0] if has_sent else None
                self._passes.apply(chunk, round_, arriving, messages, own)
            if arriving is not None:
                if notes:
                    node.riders.mix(arriving, notes)
                self._channel.release(arriving, chunk.index)

    def _open(
        self, agent: int, round_: int, chunk: Chunk, payload: Tensor
    ) -> tuple[Message, Note | None]:
        node, recursion = self._node, self._passes.recursion
        codec, share = node.codec(agent, chunk), node.wiring.shares[agent]
        drawer = 0 if recursion.shares_rotations and isinstance(codec, Eden) else agent
        seed = _seed(node.options.seed, drawer, round_, chunk.index)
        entries = recursion.part(chunk, round_).size
        weight = recursion.weight(agent, share, is_own=agent == node.agent)
        message = Message(codec, seed, payload[: codec.nbytes(entries) if entries else 0], weight)
        if chunk is node.layout.chunks[-1] and node.riders.nbytes:
            return message, Note(agent, share, payload[-node.riders.nbytes :])
        return message, None

    def _own(self, round_: int, chunk: Chunk) -> tuple[Message, Note | None]:
        """An agent applies its own message as decoded, exactly as its neighbours do."""
        return self._open(
            self._node.agent, round_, chunk, self._channel.outbox(round_, chunk.index)
        )

    def _receive(self, round_: int | None, chunk: Chunk) -> _Arrival:
        if round_ is None:
            return _Arrival([], [])
        node, part, opened = self._node, self._passes.recursion.part(chunk, round_), []
        for sender, (header, payload) in self._channel.receive(round_, chunk.index).items():
            message, note = self._open(sender, round_, chunk, payload)
            if (part.size and not message.is_well_formed(part)) or (
                note and not node.riders.is_well_formed(note.payload)
            ):
                raise rejected(
                    sender, f"round {round_}", "has content that decodes to NaN or infinity"
                )
            node.progress.hear(header.first, header.second, lambda: node.wiring.horizon)
            opened.append((message, note))
        opened.append(self._own(round_, chunk))
        return _Arrival([message for message, _ in opened], [note for _, note in opened if note])

    def _recentre(self, mesh: ProcessGroup) -> None:
        """Take out what rounding has added to the sums that drift correction needs at 0."""
        node, recursion = self._node, self._passes.recursion
        for chunk in node.layout.chunks:
            if recursion.drift and recursion.drift.is_due(chunk, self._number):
                weight, what = node.wiring.perron_weight, f"round {self._number}"
                for values in (recursion.base_and_gap(chunk)[1], recursion.drift.push[chunk.index]):
                    with self._channel.waiting():
                        node.totals.sent += transfers.recentre(mesh, values, weight, what)
