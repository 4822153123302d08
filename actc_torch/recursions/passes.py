"""The two passes that a round makes over a chunk: in the fused kernels, or else in plain torch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..backends.messages import Encoding, Message, decode_and_sum, is_finite
from ..backends.numba.backend import Fused, is_fused
from ..backends.staging import Pending
from ..parameters.layout import Chunk
from .base import Recursion

if TYPE_CHECKING:
    from ..backends.triton.backend import OnGPU


class Passes:
    def __init__(self, recursion: Recursion, triton_on: torch.device | None = None) -> None:
        self.recursion = recursion
        self._kernels: list[Fused | OnGPU] = [Fused(recursion)]
        if triton_on is not None:
            from ..backends.triton import backend  # Triton is slow to import, and may be missing

            self._kernels.insert(0, backend.OnGPU(recursion, triton_on))
        self._error = self._energy = 0.0

    def _kernels_for(
        self, chunk: Chunk, messages: Sequence[Message] = ()
    ) -> "Fused | OnGPU | None":
        compressors = [message.compressor for message in messages]
        return next((each for each in self._kernels if each.takes(chunk, compressors)), None)

    @property
    def omega(self) -> float:
        """|Q(x) - x|^2 / |x|^2 over recent messages."""
        return self._error / self._energy if self._energy else 0.0

    def compress(self, chunk: Chunk, message: Message) -> Pending[bool]:
        """Write the message's payload. False if what it should hold is not finite."""
        if kernels := self._kernels_for(chunk, [message]):
            return kernels.compress(chunk, message).then(self._note)
        encoding = self._encode(chunk, message)
        return Pending(lambda: self._note(encoding))

    def _note(self, encoding: Encoding) -> bool:
        finite, error, energy = encoding
        if energy:
            keep = 0.95 ** (1 / len(self.recursion.layout.chunks))
            self._error, self._energy = keep * self._error + error, keep * self._energy + energy
        return finite

    def _encode(self, chunk: Chunk, message: Message) -> Encoding:
        codec, seed, payload, _ = message
        x = self.recursion.to_send(chunk).to(codec.dtype)
        if not is_finite(x):
            return Encoding(False)
        encoded = codec.encode(x, seed)
        if encoded.dtype != torch.uint8 or encoded.shape != payload.shape:
            raise ValueError(
                f"{codec.spec}.encode() must return nbytes({len(x)}) = {len(payload)} uint8, but "
                f"gave {encoded.dtype} of shape {list(encoded.shape)}."
            )
        payload.copy_(encoded)
        if self._energy and seed % 8:
            return Encoding(True)
        error = codec.decode(encoded, len(x), seed) - x
        return Encoding(True, float(error.norm()) ** 2, float(x.norm()) ** 2)

    def send_nothing(self, chunk: Chunk, message: Message) -> None:
        if is_fused(message.compressor):  # its scales are then 0, and no kernel has to compile
            message.payload.zero_()
            return
        zeros = self.recursion.layout.staging(chunk).zero_().to(message.compressor.dtype)
        message.payload.copy_(message.compressor.encode(zeros, message.seed))

    def after_sending(self) -> None:
        """Once in a round, while the messages are on their way."""

    def apply(
        self,
        chunk: Chunk,
        now: int,
        arriving: int | None,
        messages: Sequence[Message],
        own: Message | None,
    ) -> None:
        """`messages` are those of round `arriving`, with the agent's last. Its `own` is of round
        `now`, or None if that round is over and this is to empty the wire."""
        if own is not None and arriving == now:
            return self.combine(chunk, messages)
        if own is None:
            own = messages[-1]._replace(payload=torch.empty_like(messages[-1].payload))
            self.send_nothing(chunk, own)
        self.combine(chunk, [*messages, own._replace(weight=0.0)])

    def combine(self, chunk: Chunk, messages: Sequence[Message]) -> None:
        """Apply messages, the agent's own of this round last."""
        if kernels := self._kernels_for(chunk, messages):
            kernels.combine(chunk, messages)
        else:
            self.recursion.combine(chunk, *decode_and_sum(chunk, messages))
        self.recursion.finish(chunk)

    def hand_over(self) -> None:
        """Before another recursion takes over from this one."""

    def nudge(self) -> None:
        """Add a step's share of drift correction's push, in a step that has no round."""
        layout, drift = self.recursion.layout, self.recursion.drift
        if drift is None or not layout.follow():
            return
        weight = 1 / (drift.local_steps * self.recursion.step_scale)  # the round scales it back
        for chunk in filter(drift.is_spread, layout.chunks):
            self._add(chunk, drift.push[chunk.index], weight)
        layout.note_change()

    def _add(self, chunk: Chunk, values: Tensor, weight: float) -> None:
        """To the parameters."""
        if (kernels := self._kernels_for(chunk)) and kernels.can_nudge(chunk):
            kernels.nudge(chunk, values, weight)
        else:
            self.recursion.layout.read(chunk).add_(values, alpha=weight)
            self.recursion.layout.write(chunk)
