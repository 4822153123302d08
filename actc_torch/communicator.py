"""One round: compress, exchange and combine."""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor

from .compression import CompressorSpec
from .compression.randomness import message_seed
from .corrections.rider import Note
from .engine.agent import Agent
from .engine.node import Node, Trainee
from .engine.statistics import Stats
from .errors import ACTCError
from .network import transfers
from .nodes.placement import Placement
from .options import Options, check_names, takes_options
from .parameters.layout import Chunk
from .recursions.messages import Message
from .recursions.passes import Passes
from .topology import TopologySpec
from .transport.channel import Channel
from .transport.frames import rejected
from .transport.mesh import Mesh
from .transport.notes import non_finite

__all__ = ["ACTCCommunicator", "Stats"]

_ROUNDS_BEFORE_JUDGING_OMEGA = 8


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
        return communicator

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
        if progress.local < self._options.local_steps:
            if self._node.passes and not progress.holding:
                self._node.passes.nudge()
        elif self.world_size == 1:
            progress.news(True, lambda: 0)
            progress.finish_round()
        else:
            self._network.round(lambda: self._exchange(active=True))

    def _exchange(self, active: bool) -> None:
        node, start = self._node, time.perf_counter()
        passes, channel = node.passes, node.channel
        if passes is None or channel is None:
            raise node.split or ACTCError("An earlier start failed. Call resync() on every agent.")
        self.check_tensors()
        round_, channel.waited = self._progress.rounds + 1, 0.0
        _Round(node, passes, channel, round_).run(self._network.mesh, active)
        node.layout.note_change()
        node.totals.wait += channel.waited
        node.totals.codec += time.perf_counter() - start - channel.waited
        if round_ >= _ROUNDS_BEFORE_JUDGING_OMEGA:
            node.wiring.warn_if_unstable(passes.omega)
        if round_ == self._progress.restart_round:
            del passes, channel  # their buffers are freed before the new ones are made
            node.renew(self._network.mesh)


class _Arrival(NamedTuple):
    """What came for one chunk, all checked, with the agent's own last."""

    messages: list[Message]
    notes: list[Note]  # riders travel behind the last chunk


class _Round:
    def __init__(self, node: Node, passes: Passes, channel: Channel, number: int) -> None:
        self._node, self._passes, self._channel, self._number = node, passes, channel, number

    def run(self, mesh: Mesh, active: bool) -> None:
        node, passes, channel, round_ = self._node, self._passes, self._channel, self._number
        chunks, overlap = node.layout.chunks, node.options.overlap
        self._recentre(mesh)
        news = node.progress.news(active, lambda: node.wiring.horizon)
        # With overlap, the previous round; there is none right after a start.
        arriving = next(iter(channel.in_flight), None) if overlap else round_

        for chunk in chunks:  # the wire carries one chunk while the next is encoded
            message, note = self._own(round_, chunk)
            if node.progress.holding:
                passes.send_nothing(chunk, message)
            elif not passes.compress(chunk, message):
                raise non_finite(node.agent, round_)
            if note:
                node.riders.pack(round_, note.payload)
            channel.send(round_, chunk.index, news)

        arrivals: Iterable[_Arrival] = (self._receive(arriving, chunk) for chunk in chunks)
        if overlap:  # the wire is busy anyway, so check all before applying any
            arrivals = list(arrivals)
        for chunk, (messages, notes) in zip(chunks, arrivals, strict=True):
            if arriving != round_:
                messages.append(self._own(round_, chunk)[0]._replace(weight=0.0))
            if not node.progress.holding:
                passes.combine(chunk, messages)
            if arriving is not None:
                if notes:
                    node.riders.mix(arriving, notes)
                channel.release(arriving, chunk.index)
        node.totals.sent += channel.bytes_per_round

    def _open(
        self, agent: int, round_: int, chunk: Chunk, payload: Tensor
    ) -> tuple[Message, Note | None]:
        node = self._node
        codec, share = node.codec(agent, chunk), node.wiring.shares[agent]
        seed = message_seed(node.options.seed, agent, round_, chunk.index)
        size = codec.nbytes(chunk.size)
        message = Message(codec, seed, payload[:size], share * self._passes.recursion.rate(agent))
        return message, Note(agent, share, payload[size:]) if len(payload) > size else None

    def _own(self, round_: int, chunk: Chunk) -> tuple[Message, Note | None]:
        """An agent applies its own message as decoded, exactly as its neighbours do."""
        return self._open(
            self._node.agent, round_, chunk, self._channel.outbox(round_, chunk.index)
        )

    def _receive(self, round_: int | None, chunk: Chunk) -> _Arrival:
        if round_ is None:
            return _Arrival([], [])
        node, opened = self._node, []
        for sender, (header, payload) in self._channel.receive(round_, chunk.index).items():
            message, note = self._open(sender, round_, chunk, payload)
            if not message.is_well_formed(chunk) or (
                note and not node.riders.is_well_formed(note.payload)
            ):
                raise rejected(
                    sender, f"round {round_}", "has content that decodes to NaN or infinity"
                )
            node.progress.hear(header.first, header.second)
            opened.append((message, note))
        opened.append(self._own(round_, chunk))
        return _Arrival([message for message, _ in opened], [note for _, note in opened if note])

    def _recentre(self, mesh: Mesh) -> None:
        """Take out what rounding has added to the sums that drift correction needs at 0."""
        node, recursion = self._node, self._passes.recursion
        for chunk in node.layout.chunks:
            if recursion.drift and recursion.drift.is_due(chunk, self._number):
                weight, what = node.wiring.perron_weight, f"round {self._number}"
                for values in (recursion.base_and_gap(chunk)[1], recursion.drift.push[chunk.index]):
                    with self._channel.waiting():
                        node.totals.sent += transfers.recentre(mesh, values, weight, what)
