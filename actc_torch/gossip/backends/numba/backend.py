"""A round's arithmetic in the Numba kernels of `rounds.py`, for float32 state on the CPU."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._utils.host_copies import Pending
from ....compression import Compressor
from ....compression.geometry import TILE
from ....parameters.layout import Chunk, Layout
from ..fused import Buffers, CombineFactors, CompressFactors, FusedBackend, is_fused
from ..messages import Encoding, Message
from ..operands import Guess, Weights
from ..plain import add_by_copying

_TILES_PER_THREAD = 8  # with fewer, waking a thread costs more than it saves
_MEASURE_EVERY = 32  # tiles: measuring the compression error costs one more decode
_UNUSED = np.zeros(0, np.float32)


class NumbaBackend(FusedBackend):
    """Reads and writes contiguous float32 parameters in place, on torch's number of threads."""

    def __init__(self) -> None:
        self._scratch: list[np.ndarray] = []  # one for each thread

    def supports(self, chunk: Chunk, compressors: Sequence[Compressor]) -> bool:
        is_here = chunk.device.type == "cpu" and chunk.dtype == torch.float32
        return is_here and all(map(is_fused, compressors))

    def _compress(
        self, weights: Weights, buffers: Buffers, factors: CompressFactors, message: Message
    ) -> Pending[Encoding]:
        every = max(1, min(_MEASURE_EVERY, weights.chunk.size // TILE))
        state = _pieces(weights), *_arrays(weights.base, *buffers)
        arguments = *state, *map(float, factors), as_rows([message])[0], every
        results = self._run(_kernels().compress, weights.chunk, arguments)
        finite, error, energy = zip(*results, strict=True)
        return Pending.done(Encoding(all(finite), sum(error), sum(energy)))

    def _combine(
        self,
        weights: Weights,
        buffers: Buffers,
        factors: CombineFactors,
        messages: Sequence[Message],
    ) -> None:
        if len(messages) == 1:  # the kernel expects another message before the agent's own
            messages = [messages[0]._replace(weight=0.0), *messages]
        is_read = bool(factors.pull) or buffers.residual is not None
        state = _pieces(weights, is_read), *_arrays(weights.base, *buffers)
        numbers = map(float, (*factors, weights.step_scale))
        self._run(_kernels().combine, weights.chunk, (*state, *_tables(messages), *numbers))
        if _is_staged(weights):
            weights.write()

    def set_aside(self, weights: Weights, sent: Tensor, guess: Guess | None) -> None:
        values, lead = guess or (None, 0.0)
        arguments = _pieces(weights), *_arrays(weights.base, values, sent), lead
        self._run(_kernels().set_aside, weights.chunk, arguments)
        if weights.chunk.rounded:
            weights.write()

    def replace_by_mean(
        self,
        weights: Weights,
        messages: Sequence[Message],
        *,
        sent: Tensor,
        residual: Tensor,
        guess: Guess | None,
        new_lead: float,
        trust: float,
    ) -> None:
        values, lead = guess or (None, 0.0)
        state = _pieces(weights), *_arrays(weights.base, values, sent, residual)
        arguments = *state, *_tables(messages), lead, new_lead, trust
        self._run(_kernels().replace_by_mean, weights.chunk, arguments)
        if _is_staged(weights):
            weights.write()

    def add(self, layout: Layout, chunk: Chunk, values: Tensor, weight: float) -> None:
        if chunk.addresses is None:
            add_by_copying(layout, chunk, values, weight)
        else:
            self._run(_kernels().add, chunk, (chunk.addresses, values.numpy(), weight))

    def _run(self, kernel: Callable[..., Any], chunk: Chunk, arguments: tuple) -> list[Any]:
        """Share the chunk's tiles among the threads. The kernels release the GIL."""
        count = -(-chunk.size // TILE)
        threads = max(1, min(torch.get_num_threads(), count // _TILES_PER_THREAD))
        while len(self._scratch) < threads:
            self._scratch.append(_kernels().new_memory())
        edges = [min(count * k // threads * TILE, chunk.size) for k in range(threads + 1)]
        parts = [(edges[k], edges[k + 1], self._scratch[k], *arguments) for k in range(threads)]
        others = [_workers().submit(kernel, *part) for part in parts[1:]]
        try:
            first = kernel(*parts[0])
        finally:
            results = [future.result() for future in others]
        return [first, *results]


@functools.cache
def _kernels() -> Any:
    from . import rounds  # Numba is slow to import, and an agent on a GPU never needs it

    return rounds


@functools.cache
def _workers() -> ThreadPoolExecutor:
    # Numba's own threads would bring a second OpenMP pool, which is not safe across fork.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="actc-kernel")


def _is_staged(weights: Weights) -> bool:
    """Whether the kernels have to work on a copy of w, in the layout's staging buffer."""
    return weights.chunk.addresses is None or weights.previous is not None


def _pieces(weights: Weights, is_read: bool = True) -> np.ndarray | None:
    """The table of addresses at which a kernel finds w."""
    chunk = weights.chunk
    if not _is_staged(weights):
        return chunk.addresses
    staged = weights.read() if is_read else weights.layout.staging(chunk)
    return np.array([(0, staged.data_ptr()), (chunk.size, 0)], np.int64)


def _arrays(*buffers: Tensor | None) -> list[np.ndarray]:
    return [_UNUSED if buffer is None else buffer.numpy() for buffer in buffers]


def _tables(messages: Sequence[Message]) -> tuple[np.ndarray, np.ndarray]:
    return as_rows(messages), np.array([message.weight for message in messages], np.float32)


def as_rows(messages: Sequence[Message]) -> np.ndarray:
    """The messages as the kernels take them: kind of codec, bits, seed and address."""
    rows = [
        (codec.kind, codec.bits, seed, payload.data_ptr())
        for codec, seed, payload, _ in messages
        if is_fused(codec)
    ]
    return np.array(rows, np.int64)
