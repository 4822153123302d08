"""An agent's buffers, and the two passes that a round makes over them."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compression import Compressor
from ..compression.geometry import TILE
from ..compression.tiled import TiledCompressor
from .layout import Chunk, Layout

_TILES_PER_THREAD = 8  # with fewer, waking a thread costs more than it saves
_MEASURE_EVERY = 32  # measuring omega costs one more decode, so only a sample is measured


class Message(NamedTuple):
    compressor: Compressor
    seed: int
    payload: Tensor
    weight: float = 0.0


class Rule(NamedTuple):
    """The coefficients that make `State` run ACTC or error feedback. See communicator.py."""

    gap_weight: float
    step_weight: float
    gain: float
    pull: float
    #: Error feedback has no w to measure the step from, so it scales steps against an anchor.
    step_scale: float = 1.0


class State:
    """Two flat buffers: `base` and `gap` are w and s in ACTC, and h and C h with error feedback."""

    def __init__(self, layout: Layout, rule: Rule) -> None:
        self.layout, self.rule = layout, rule
        self.base = [chunk.zeros() for chunk in layout.chunks]
        self.gap = [chunk.zeros() for chunk in layout.chunks]
        # The parameters as they last were in full precision. ACTC has that in `base` already.
        self.anchors = {
            chunk.index: chunk.zeros()
            for chunk in layout.chunks
            if rule.pull and (chunk.rounded or rule.step_scale != 1)
        }
        self._error = self._energy = 0.0
        self._memory: list[np.ndarray] = []

    def buffers(self) -> list[Tensor]:
        return [*self.base, *self.gap, *self.anchors.values()]

    @property
    def omega(self) -> float:
        """|Q(x) - x|^2 / |x|^2 over recent messages."""
        return self._error / self._energy if self._energy else 0.0

    def disagreement(self) -> float:
        gap, base = (sum(float(part.norm()) ** 2 for part in b) for b in (self.gap, self.base))
        return (gap / base) ** 0.5 if base else 0.0

    def compress(self, chunk: Chunk, message: Message) -> bool:
        """Encode gap_weight * gap + step_weight * (p - base). False if that is not finite."""
        if _is_fused(message.compressor) and _suits_kernels(chunk):
            finite, error, energy = self._compress_fused(chunk, message)
        else:
            finite, error, energy = self._compress_reference(chunk, message)
        if energy:
            keep = 0.95 ** (1 / len(self.base))
            self._error, self._energy = keep * self._error + error, keep * self._energy + energy
        return finite

    def combine(self, chunk: Chunk, messages: Sequence[Message]) -> None:
        """Apply messages, the agent's own last. `kernels.rounds.combine` has the equations."""
        if _suits_kernels(chunk) and all(_is_fused(message.compressor) for message in messages):
            self._combine_fused(chunk, messages)
        else:
            self._combine_reference(chunk, messages)

    def _parameters(self, chunk: Chunk) -> Tensor:
        """The staged parameters, with the digits that a half-precision tensor cannot hold."""
        values = self.layout.read(chunk)
        anchor = self.anchors.get(chunk.index, self.base[chunk.index])
        for start, stop, dtype in chunk.rounded:
            values[start:stop].sub_(anchor[start:stop].to(dtype)).add_(anchor[start:stop])
        if self.rule.step_scale != 1:
            values.sub_(anchor).mul_(self.rule.step_scale).add_(anchor)
        return values

    def _store(self, chunk: Chunk) -> None:
        """Set the parameters from the staging buffer."""
        if chunk.index in self.anchors:
            self.anchors[chunk.index].copy_(self.layout.staging(chunk))
        self.layout.write(chunk)

    def _compress_reference(self, chunk: Chunk, message: Message) -> tuple[bool, float, float]:
        codec, seed, payload, _ = message
        x = self._parameters(chunk).sub_(self.base[chunk.index]).mul_(self.rule.step_weight)
        x = x.add_(self.gap[chunk.index], alpha=self.rule.gap_weight).to(codec.dtype)
        if not torch.stack(x.aminmax()).isfinite().all():
            return False, 0.0, 0.0
        encoded = codec.encode(x, seed)
        if encoded.dtype != torch.uint8 or encoded.shape != payload.shape:
            raise ValueError(
                f"{codec.spec}.encode() must return nbytes({len(x)}) = {len(payload)} uint8, but "
                f"gave {encoded.dtype} of shape {list(encoded.shape)}."
            )
        payload.copy_(encoded)
        if self._energy and seed % 8:
            return True, 0.0, 0.0
        error = codec.decode(encoded, len(x), seed) - x
        return True, float(error.norm()) ** 2, float(x.norm()) ** 2

    def _combine_reference(self, chunk: Chunk, messages: Sequence[Message]) -> None:
        base, gap, rule = self.base[chunk.index], self.gap[chunk.index], self.rule
        change = torch.zeros_like(gap)
        for message in messages:
            own = decode(message, chunk).to(chunk.dtype)  # the last one stays
            change.add_(own, alpha=message.weight)
        gap.add_(change)
        if rule.pull:
            base.add_(own, alpha=rule.gain)
            self._parameters(chunk).add_(gap, alpha=rule.pull)
        else:
            self.layout.staging(chunk).copy_(base.add_(change.add_(own, alpha=rule.gain)))
        self._store(chunk)

    def _is_staged(self, chunk: Chunk) -> bool:
        return chunk.addresses is None or chunk.index in self.anchors

    def _kernel_arguments(self, chunk: Chunk, reading: bool) -> tuple[Any, ...]:
        addresses = chunk.addresses
        if self._is_staged(chunk):
            staged = self._parameters(chunk) if reading else self.layout.staging(chunk)
            addresses = np.array([(0, staged.data_ptr()), (chunk.size, 0)], np.int64)
        return addresses, self.base[chunk.index].numpy(), self.gap[chunk.index].numpy()

    def _compress_fused(self, chunk: Chunk, message: Message) -> tuple[bool, float, float]:
        from ..compression.kernels import rounds

        every = max(1, min(_MEASURE_EVERY, chunk.size // TILE))
        weights = float(self.rule.gap_weight), float(self.rule.step_weight)
        arguments = *self._kernel_arguments(chunk, True), *weights, _rows([message])[0], every
        finite, error, energy = zip(*self._spread(rounds.compress, chunk, arguments), strict=True)
        return all(finite), sum(error), sum(energy)

    def _combine_fused(self, chunk: Chunk, messages: Sequence[Message]) -> None:
        from ..compression.kernels import rounds

        if len(messages) == 1:  # the kernel expects another message before the agent's own
            messages = [messages[0]._replace(weight=0.0), *messages]
        weights = np.array([message.weight for message in messages], np.float32)
        arguments = *self._kernel_arguments(chunk, bool(self.rule.pull)), _rows(messages), weights
        self._spread(
            rounds.combine, chunk, (*arguments, float(self.rule.gain), float(self.rule.pull))
        )
        if self._is_staged(chunk):
            self._store(chunk)

    def _spread(self, kernel: Callable[..., Any], chunk: Chunk, arguments: tuple) -> list[Any]:
        """Share the chunk's tiles among torch's number of threads. The kernels release the GIL."""
        from ..compression.kernels import rounds, tiles

        count = -(-chunk.size // TILE)
        threads = max(1, min(torch.get_num_threads(), count // _TILES_PER_THREAD))
        while len(self._memory) < threads:
            self._memory.append(tiles.new_scratch(rounds.SCRATCH_TILES))
        edges = [min(count * k // threads * TILE, chunk.size) for k in range(threads + 1)]
        parts = [(edges[k], edges[k + 1], self._memory[k], *arguments) for k in range(threads)]
        others = [_workers().submit(kernel, *part) for part in parts[1:]]
        try:
            first = kernel(*parts[0])
        finally:
            results = [future.result() for future in others]
        return [first, *results]


def decode(message: Message, chunk: Chunk) -> Tensor:
    return message.compressor.decode(message.payload.to(chunk.device), chunk.size, message.seed)


def is_well_formed(message: Message, chunk: Chunk) -> bool:
    if isinstance(message.compressor, TiledCompressor):
        return message.compressor.is_well_formed(message.payload, chunk.size)
    return bool(torch.stack(decode(message, chunk).aminmax()).isfinite().all())


def compile_kernels(compressors: Sequence[Compressor]) -> None:
    """Compile or load the kernels now, while no neighbour is waiting for us."""
    if fused := next(filter(_is_fused, compressors), None):
        layout = Layout([torch.zeros(8, dtype=torch.float32, device="cpu")])
        state = State(layout, Rule(1.0, 1.0, 1.0, 0.0))
        message = Message(fused, 0, torch.zeros(fused.nbytes(8), dtype=torch.uint8, device="cpu"))
        state.compress(layout.chunks[0], message)
        state.combine(layout.chunks[0], [message])


@functools.cache
def _workers() -> ThreadPoolExecutor:
    # Numba's own threads would bring a second OpenMP pool, which is not safe across fork.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="actc-kernel")


def _is_fused(compressor: Compressor) -> bool:
    return isinstance(compressor, TiledCompressor) and compressor.fused


def _suits_kernels(chunk: Chunk) -> bool:
    return chunk.device.type == "cpu" and chunk.dtype == torch.float32


def _rows(messages: Sequence[Any]) -> np.ndarray:
    rows = [(m.compressor.kind, m.compressor.bits, m.seed, m.payload.data_ptr()) for m in messages]
    return np.array(rows, np.int64)
