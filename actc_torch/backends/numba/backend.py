"""Running a recursion in the CPU's fused kernels."""

import functools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from ...compression import Compressor
from ...compression.geometry import RAW, TILE
from ...compression.tiled import TiledCompressor
from ...parameters.layout import Chunk
from ...recursions.base import Recursion
from ..messages import Encoding, Message
from ..staging import Pending

_TILES_PER_THREAD = 8  # with fewer, waking a thread costs more than it saves
_MEASURE_EVERY = 32  # measuring omega costs one more decode, so only a sample is measured


def is_fused(compressor: Compressor) -> TypeGuard[TiledCompressor]:
    return isinstance(compressor, TiledCompressor) and compressor.fused


def has_gpu_kernels(compressor: Compressor) -> bool:
    return is_fused(compressor) and compressor.kind != RAW


class Fused:
    def __init__(self, recursion: Recursion) -> None:
        self._recursion = recursion
        self._memory: list[np.ndarray] = []

    def takes(self, chunk: Chunk, compressors: Iterable[Compressor] = ()) -> bool:
        is_here = chunk.device.type == "cpu" and chunk.dtype == torch.float32
        return is_here and all(map(is_fused, compressors))

    def arrays(self, chunk: Chunk, reading: bool) -> tuple[np.ndarray | None, ...]:
        """Where the parameters lie, and then the recursion's operands."""
        recursion, addresses = self._recursion, chunk.addresses
        if recursion.needs_staging(chunk):
            staged = recursion.read(chunk) if reading else recursion.layout.staging(chunk)
            addresses = np.array([(0, staged.data_ptr()), (chunk.size, 0)], np.int64)
        return addresses, *(operand.numpy() for operand in recursion.operands(chunk))

    def compress(self, chunk: Chunk, message: Message) -> Pending[Encoding]:
        from . import rounds

        every = max(1, min(_MEASURE_EVERY, chunk.size // TILE))
        weights = self._recursion.compressing(chunk)
        arguments = *self.arrays(chunk, True), *weights, as_rows([message])[0], every
        finite, error, energy = zip(*self.spread(rounds.compress, chunk, arguments), strict=True)
        return Pending(lambda: Encoding(all(finite), sum(error), sum(energy)))

    def combine(self, chunk: Chunk, messages: Sequence[Message]) -> None:
        from . import rounds

        if len(messages) == 1:  # the kernel expects another message before the agent's own
            messages = [messages[0]._replace(weight=0.0), *messages]
        rule = self._recursion.coefficients()
        reading = bool(rule.pull or self._recursion.residual)
        arguments = *self.arrays(chunk, reading), as_rows(messages), weights_of(messages)
        factors = self._recursion.combining(chunk)
        self.spread(rounds.combine, chunk, (*arguments, *factors, self._recursion.step_scale))
        if self._recursion.needs_staging(chunk):
            self._recursion.write(chunk)

    def can_nudge(self, chunk: Chunk) -> bool:
        return chunk.addresses is not None

    def nudge(self, chunk: Chunk, push: Tensor, weight: float) -> None:
        from . import rounds

        self.spread(rounds.nudge, chunk, (chunk.addresses, push.numpy(), weight))

    def set_aside(self, part: Chunk, sent: Tensor) -> None:
        from . import rounds

        pieces, base, _, guess, _ = self.arrays(part, reading=True)
        arguments = pieces, base, guess, sent.numpy(), self._recursion.owed(part)
        self.spread(rounds.set_aside, part, arguments)
        if part.rounded:
            self._recursion.write(part)

    def replace_by_mean(
        self, part: Chunk, sent: Tensor, messages: Sequence[Message], shares: Sequence[float]
    ) -> None:
        from . import rounds

        pieces, base, residual, guess, _ = self.arrays(part, reading=True)
        arrived = as_rows(messages), weights_of(messages)
        arguments = pieces, base, guess, sent.numpy(), residual, *arrived, *shares
        self.spread(rounds.replace_by_mean, part, arguments)
        if self._recursion.needs_staging(part):
            self._recursion.write(part)

    def spread(self, kernel: Callable[..., Any], chunk: Chunk, arguments: tuple) -> list[Any]:
        """Share the chunk's tiles among torch's number of threads. The kernels release the GIL."""
        from ...compression.kernels import tiles
        from . import rounds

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


@functools.cache
def _workers() -> ThreadPoolExecutor:
    # Numba's own threads would bring a second OpenMP pool, which is not safe across fork.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="actc-kernel")


def as_rows(messages: Sequence[Message]) -> np.ndarray:
    """The messages as the kernels take them."""
    rows = [
        (codec.kind, codec.bits, seed, payload.data_ptr())
        for codec, seed, payload, _ in messages
        if is_fused(codec)
    ]
    return np.array(rows, np.int64)


def weights_of(messages: Sequence[Message]) -> np.ndarray:
    return np.array([message.weight for message in messages], np.float32)
