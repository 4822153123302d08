"""One round: compress, exchange and combine."""

import time
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .compression import CompressorSpec
from .compression.randomness import message_seed
from .engine.agent import Agent
from .engine.statistics import Stats
from .errors import ACTCError
from .options import Options, check_names, takes_options
from .parameters.layout import Chunk
from .recursions.messages import Message
from .topology import TopologySpec
from .transport.channel import non_finite
from .transport.frames import rejected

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
        super().__init__(Options(topology, compressor, **options), tensors, frozen)

    @classmethod
    def _from_options(
        cls, options: Options, tensors: Iterable[Tensor], frozen: Iterable[Tensor]
    ) -> "ACTCCommunicator":
        communicator = cls.__new__(cls)
        Agent.__init__(communicator, options, tensors, frozen)
        return communicator

    def step(self) -> None:
        """Count a local step, and run a round after every `local_steps` of them."""
        self.check_not_averaging("step()")
        if self._saved is not None:
            self._prepare_after_change()
        progress = self._progress
        progress.steps, progress.local = progress.steps + 1, progress.local + 1
        if self.world_size > 1:
            self._node.totals.uncompressed += self._node.layout.nbytes * self._out_degree
        if progress.local < self._options.local_steps:
            return
        if self.world_size == 1:
            progress.news(True, lambda: 0)
            progress.finish_round()
        else:
            self._network.round(lambda: self._exchange(active=True))

    def _exchange(self, active: bool) -> None:
        node, start = self._node, time.perf_counter()
        passes, channel = node.passes, node.channel
        if passes is None or channel is None:
            raise node.split or ACTCError("An earlier start failed. Call resync() on every agent.")
        if not node.layout.follow():
            raise ACTCError("A parameter changed its shape or type. Call resync() on every agent.")
        round_, channel.waited = self._progress.rounds + 1, 0.0
        news = self._progress.news(active, lambda: node.wiring.horizon)
        # With overlap, the previous round; there is none right after a start.
        arriving = next(iter(channel.in_flight), None) if self._options.overlap else round_

        for chunk in node.layout.chunks:  # the wire carries one chunk while the next is encoded
            if not passes.compress(chunk, self._own(round_, chunk)):
                raise non_finite(self.rank, round_)
            channel.send(round_, chunk.index, news)

        chunks = node.layout.chunks
        received: Iterable[list[Message]] = (
            [] if arriving is None else self._receive(arriving, chunk) for chunk in chunks
        )
        if self._options.overlap:  # the wire is busy anyway, so check all before applying any
            received = list(received)
        for chunk, messages in zip(chunks, received, strict=True):
            if arriving != round_:
                messages.append(self._own(round_, chunk)._replace(weight=0.0))
            passes.combine(chunk, messages)
            if arriving is not None:
                channel.release(arriving, chunk.index)

        torch.autograd.graph.increment_version(node.layout.tensors)
        node.totals.sent += channel.bytes_per_round
        node.totals.wait += channel.waited
        node.totals.codec += time.perf_counter() - start - channel.waited
        if round_ >= _ROUNDS_BEFORE_JUDGING_OMEGA:
            node.wiring.warn_if_unstable(passes.omega)

    def _message(self, agent: int, round_: int, chunk: Chunk, payload: Tensor) -> Message:
        seed = message_seed(self._options.seed, agent, round_, chunk.index)
        assert self._node.passes is not None
        weight = self._node.wiring.shares[agent] * self._node.passes.recursion.rate(agent)
        return Message(self._node.codec(agent, chunk), seed, payload, weight)

    def _own(self, round_: int, chunk: Chunk) -> Message:
        """An agent applies its own message as decoded, exactly as its neighbours do."""
        assert self._node.channel is not None
        payload = self._node.channel.outbox(round_, chunk.index)
        return self._message(self.rank, round_, chunk, payload)

    def _receive(self, round_: int, chunk: Chunk) -> list[Message]:
        """A chunk's messages, all checked before any is applied, with the agent's own last."""
        assert self._node.channel is not None
        received = self._node.channel.receive(round_, chunk.index)
        messages = []
        for sender, (header, payload) in received.items():
            messages.append(self._message(sender, round_, chunk, payload))
            if not messages[-1].is_well_formed(chunk):
                raise rejected(sender, round_, "has content that decodes to NaN or infinity")
            self._progress.hear(header.first, header.second)
        return [*messages, self._own(round_, chunk)]
