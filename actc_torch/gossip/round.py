"""One round: take the step, encode it, send it, receive the others', and apply them.

The model is cut into chunks, each with a message of its own, so that the network carries one chunk
while the next is encoded. The recursion has the equations, and a backend does the arithmetic.
The shared-model recursion has rounds of another kind, which are in `cycle.py`.
"""

import functools
import time
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from ..cluster import transfers
from ..cluster.process_group import ProcessGroup
from ..compression.eden import Eden
from ..compression.randomness import message_seed
from ..optim.agent.state import AgentState, Pipeline
from ..parameters.layout import Chunk
from ..transport.farewells import non_finite
from ..transport.frames import rejected
from .backends.messages import Encoding, Message
from .backends.operands import Step
from .backends.staging import Pending
from .channel import Channel
from .corrections.side_payload import SideMessage
from .recursions.base import Delivery

_ROUNDS_BEFORE_JUDGING_OMEGA = 8
_seed = functools.lru_cache(1024)(message_seed)


class _Encoded(NamedTuple):
    """A chunk whose message has been encoded, though a GPU may still be working on it."""

    chunk: Chunk
    encoding: Pending[Encoding]
    side_payloads: list[Pending[Tensor]]

    def is_ready(self) -> bool:
        return self.encoding.is_ready() and all(each.is_ready() for each in self.side_payloads)


class _Received(NamedTuple):
    """The checked messages of one round for one chunk, with the agent's own last."""

    chunk: Chunk
    messages: list[Message]
    side_messages: list[SideMessage]  # only the last chunk has any


class Round:
    """The next round of an agent that has a pipeline and a channel. `run` is the whole of it."""

    def __init__(self, state: AgentState) -> None:
        assert isinstance(state.pipeline, Pipeline) and isinstance(state.channel, Channel)
        assert state.neighbours is not None
        self._state, self._progress, self._neighbours = state, state.progress, state.neighbours
        self._pipeline, self._channel = state.pipeline, state.channel
        self._recursion, self._chunks = state.pipeline.recursion, state.tensors.layout.chunks
        self._agent, self._number = state.config.placement.agent, state.progress.rounds + 1
        self._horizon = state.horizon

    def run(self, group: ProcessGroup, active: bool) -> None:
        """An agent that has run out of data, and only relays, is not `active`."""
        recursion, progress, start = self._recursion, self._progress, time.perf_counter()
        self._channel.waited = 0.0
        self._recentre(group)
        announcements = progress.announcements(active, self._horizon)

        unsent = deque[_Encoded]()
        for chunk in self._chunks:
            # 1. Take the step: what the parameters have moved, and what the recursion adds to it.
            step = recursion.step(recursion.part(chunk, self._number), progress.local)
            # 2. Encode it.
            unsent.append(self._encode(chunk, step))
            # 3. Send what is ready. Only the last chunk waits for a GPU.
            while unsent and (chunk is self._chunks[-1] or unsent[0].is_ready()):
                self._send(unsent.popleft(), announcements)
        if not progress.suspended:
            recursion.after_sending()

        # 4. Receive this round's messages, or with a lag an earlier round's, once one is due.
        in_flight = self._channel.in_flight
        arriving = in_flight[0] if len(in_flight) > self._state.config.options.lag else None
        for received in self._receive(arriving):
            # 5. Apply them.
            self._apply(received, arriving, own=self._own(self._number, received.chunk)[0])

        self._account(time.perf_counter() - start)

    def flush(self) -> None:
        """Receive and apply all that is in flight, and send nothing."""
        for arriving in list(self._channel.in_flight):
            for received in self._receive(arriving):
                self._apply(received, arriving, own=None)

    def _encode(self, chunk: Chunk, step: Step) -> _Encoded:
        part, (message, side) = step.weights.chunk, self._own(self._number, chunk)
        encoding = Pending.done(Encoding(finite=True))
        if part.size and self._progress.suspended:
            message.encode_zeros(part)
        elif part.size:
            encoding = self._pipeline.backends.select(part, [message]).encode(step, message)
        packed = self._pipeline.side_payloads.pack(self._number, side.payload) if side else []
        return _Encoded(chunk, encoding, packed)

    def _send(self, encoded: _Encoded, announcements: tuple[int, int]) -> None:
        encoding = encoded.encoding.finish()
        if not encoding.finite:
            raise non_finite(self._agent, self._number)
        self._pipeline.measured.add(encoding.error, encoding.energy)
        for side_payload in encoded.side_payloads:
            side_payload.finish()
        self._channel.send(self._number, encoded.chunk.index, announcements)

    def _receive(self, round_: int | None) -> Iterable[_Received]:
        if round_ is None:
            return [_Received(chunk, [], []) for chunk in self._chunks]
        each = (self._receive_chunk(round_, chunk) for chunk in self._chunks)
        # Without a lag, a chunk is applied while the next is on its way. With one they are all
        # here, so they are all checked before any is applied.
        return list(each) if self._state.config.options.lag else each

    def _receive_chunk(self, round_: int, chunk: Chunk) -> _Received:
        part, opened = self._recursion.part(chunk, round_), []
        for sender, (header, payload) in self._channel.receive(round_, chunk.index).items():
            message, side = self._open(sender, round_, chunk, payload)
            if (part.size and not message.is_well_formed(part)) or (
                side and not self._pipeline.side_payloads.is_well_formed(side.payload)
            ):
                fault = "has content that decodes to NaN or infinity"
                raise rejected(sender, f"round {round_}", fault)
            self._progress.hear(header.first, header.second, self._horizon)
            opened.append((message, side))
        opened.append(self._own(round_, chunk))
        messages, sides = [message for message, _ in opened], [side for _, side in opened if side]
        return _Received(chunk, messages, sides)

    def _apply(self, received: _Received, arriving: int | None, own: Message | None) -> None:
        chunk, messages, side_messages = received
        if not self._progress.suspended:
            delivery = Delivery(self._number, self._progress.local, own, arriving, messages)
            self._recursion.apply(chunk, delivery)
        if arriving is not None:
            if side_messages:
                self._pipeline.side_payloads.mix(arriving, side_messages)
            self._channel.release(arriving, chunk.index)

    def _own(self, round_: int, chunk: Chunk) -> tuple[Message, SideMessage | None]:
        """An agent applies its own message as decoded, exactly as its neighbours do."""
        return self._open(self._agent, round_, chunk, self._channel.outbox(round_, chunk.index))

    def _open(
        self, sender: int, round_: int, chunk: Chunk, payload: Tensor
    ) -> tuple[Message, SideMessage | None]:
        """The message in a frame's payload, and the side payloads behind it if there are any."""
        config, recursion = self._state.config, self._recursion
        codec = config.compressors[sender].for_dtype(chunk.dtype)
        stream = 0 if recursion.shares_rotations and isinstance(codec, Eden) else sender
        seed = _seed(config.options.seed, stream, round_, chunk.index)
        entries, share = recursion.part(chunk, round_).size, self._neighbours.shares[sender]
        weight = recursion.message_weight(sender, share, is_own=sender == self._agent)
        message = Message(codec, seed, payload[: codec.nbytes(entries) if entries else 0], weight)
        if chunk is self._chunks[-1] and (side_bytes := self._pipeline.side_payloads.nbytes):
            return message, SideMessage(sender, share, payload[-side_bytes:])
        return message, None

    def _recentre(self, group: ProcessGroup) -> None:
        """Rarely, take out what rounding has added to sums that the recursion needs at 0."""
        for values in self._recursion.sums_to_zero(self._number):
            weight, what = self._neighbours.perron_weight, f"round {self._number}"
            with self._channel.waiting():
                if not self._neighbours.has_announced_drift:
                    self._neighbours.has_announced_drift = True
                    transfers.announce_recentring(group, self._state.tensors.layout)
                self._state.totals.sent += transfers.recentre(group, values, weight, what)

    def _account(self, seconds: float) -> None:
        totals, channel = self._state.totals, self._channel
        self._state.tensors.layout.note_change()
        totals.sent += channel.bytes_per_round
        totals.wait += channel.waited
        totals.codec += seconds - channel.waited
        if self._number >= _ROUNDS_BEFORE_JUDGING_OMEGA:
            self._neighbours.warn_if_unstable(self._pipeline.measured.omega)
