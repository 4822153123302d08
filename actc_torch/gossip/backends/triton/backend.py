"""A round's arithmetic in the Triton kernels of `kernels/`, for float32 state on a CUDA GPU."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._utils.host_copies import Pending
from ....compression import Compressor, geometry
from ....compression.geometry import EDEN_LEVELS, TILE
from ....parameters.layout import Chunk, Layout
from ..fused import Buffers, CombineFactors, CompressFactors, FusedBackend, is_fused
from ..messages import Encoding, Message
from ..operands import Guess, Weights
from ..plain import add_by_copying
from ..staging import offsets, staging_for
from .availability import has_codec
from .kernels import eden, rounds

_IN_PLACE = (torch.float32, torch.bfloat16)


class TritonBackend(FusedBackend):
    """Queues kernels and copies for one layout on one device. No call waits for the device."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._staging = device, staging_for(device)
        #: For each chunk its table of pieces, and whether they are the parameters themselves.
        self._tables: dict[Chunk, tuple[Tensor, bool]] = {}
        self._located = -1
        levels = np.zeros((5, 8), np.float32)
        for bits, ladder in EDEN_LEVELS.items():
            levels[bits, : len(ladder)] = ladder
        (self._levels,) = self._staging.upload([_as_bytes(levels)])

    def supports(self, chunk: Chunk, compressors: Sequence[Compressor]) -> bool:
        is_here = chunk.device == self._device and chunk.dtype == torch.float32
        return is_here and all(map(has_codec, compressors))

    def _compress(
        self, weights: Weights, buffers: Buffers, factors: CompressFactors, message: Message
    ) -> Pending[Encoding]:
        chunk, (codec, seed, payload, _) = weights.chunk, message
        assert is_fused(codec)
        is_qsgd = codec.kind == geometry.QSGD
        kernel = rounds.compress_qsgd if is_qsgd else rounds.compress_eden
        _, sums_at, size = offsets([len(payload), sums_size := 8 * _programs(kernel, chunk.size)])
        out = torch.empty(size, dtype=torch.uint8, device=self._device)
        scratch = out.new_empty(math.ceil(chunk.size / TILE) * TILE)
        arguments = *map(float, factors), out, out[sums_at:], scratch, codec.bits, seed
        more = () if is_qsgd else (codec.kind, self._levels)
        self._launch(kernel, chunk, *self._state(weights, buffers), *arguments, *more)
        download = self._staging.download(out)

        def finish() -> Encoding:
            host = download.finish()
            payload.copy_(host[: len(payload)])
            sums = host[sums_at : sums_at + sums_size].numpy().view(np.float32).reshape(-1, 2)
            error, energy = sums[np.isfinite(sums).all(1)].sum(0, np.float64).tolist()
            return Encoding(codec.is_well_formed(payload, chunk.size), error, energy)

        return Pending(finish, download.is_ready)

    def _combine(
        self,
        weights: Weights,
        buffers: Buffers,
        factors: CombineFactors,
        messages: Sequence[Message],
    ) -> None:
        arguments = *self._upload(messages), *map(float, factors)
        self._launch(rounds.combine, weights.chunk, *self._state(weights, buffers), *arguments)
        self._write(weights)

    def set_aside(self, weights: Weights, sent: Tensor, guess: Guess | None) -> None:
        (values, lead), is_rounded = guess or (None, 0.0), bool(weights.chunk.rounded)
        arguments = self._read(weights), weights.base, values, sent, lead, int(is_rounded)
        self._launch(rounds.set_aside, weights.chunk, *arguments)
        if is_rounded:
            self._write(weights)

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
        state = self._read(weights), weights.base, values, sent, residual
        arguments = *state, *self._upload(messages), lead, new_lead, trust
        self._launch(rounds.replace_by_mean, weights.chunk, *arguments)
        self._write(weights)

    def add(self, layout: Layout, chunk: Chunk, values: Tensor, weight: float) -> None:
        table, is_in_place = self._table(layout, chunk)
        if is_in_place:
            self._launch(rounds.add, chunk, table, values, float(weight))
        else:
            add_by_copying(layout, chunk, values, weight)

    def _launch(self, kernel: Any, chunk: Chunk, *arguments: Any) -> None:
        is_cuda = self._device.type == "cuda"  # Triton launches on the current device
        with torch.cuda.device(self._device) if is_cuda else contextlib.nullcontext():
            kernel[(_programs(kernel, chunk.size),)](
                chunk.size, *map(_as_argument, arguments), **rounds.OPTIONS
            )

    def _table(self, layout: Layout, chunk: Chunk) -> tuple[Tensor, bool]:
        if self._located != layout.times_located:
            self._tables, self._located = {}, layout.times_located
        if chunk not in self._tables:
            pieces = layout.in_place(chunk, _IN_PLACE)
            table = _table_of(pieces or [layout.staging(chunk)])
            self._tables[chunk] = self._staging.upload([_as_bytes(table)])[0], pieces is not None
        return self._tables[chunk]

    def _is_in_place(self, weights: Weights) -> bool:
        return self._table(weights.layout, weights.chunk)[1]

    def _read(self, weights: Weights) -> Tensor:
        """The table of pieces at which a kernel finds w, which is first staged if it has to be."""
        if not self._is_in_place(weights):
            weights.read()
        return self._table(weights.layout, weights.chunk)[0]

    def _write(self, weights: Weights) -> None:
        if not self._is_in_place(weights):
            weights.write()

    def _state(self, weights: Weights, buffers: Buffers) -> tuple[Any, ...]:
        previous = weights.previous if self._is_in_place(weights) else None
        return self._read(weights), weights.base, *buffers, previous, float(weights.step_scale)

    def _upload(self, messages: Sequence[Message]) -> tuple[Tensor, int, Tensor]:
        table = np.zeros((len(messages), 5), np.int64)
        parts = [_as_bytes(table), *(message.payload for message in messages)]
        places = offsets([len(part) for part in parts])[1:]
        for row, (codec, seed, _, weight), place in zip(table, messages, places, strict=False):
            assert is_fused(codec)
            row[:] = codec.kind, codec.bits, seed, place, np.float32(weight).view(np.int32)
        return self._staging.upload(parts)[0], len(messages), self._levels


def _as_argument(argument: Tensor | float | None) -> float:
    """A kernel takes a tensor as its address, and one that is empty or None as 0."""
    if isinstance(argument, Tensor):
        return argument.data_ptr() if argument.numel() else 0
    return 0 if argument is None else argument


def _programs(kernel: Any, size: int) -> int:
    return math.ceil(size / (TILE if kernel is rounds.compress_qsgd else TILE // eden.STRIPS.value))


def _as_bytes(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.reshape(-1).view(np.uint8))


def _table_of(pieces: Sequence[Tensor]) -> np.ndarray:
    """The table that `kernels/parameters.py` takes, for flat tensors that make up a chunk."""
    lengths = np.array([len(piece) for piece in pieces], np.int64)
    widths = np.array([piece.element_size() for piece in pieces], np.int64)
    starts = (stops := lengths.cumsum()) - lengths
    origins = np.array([piece.data_ptr() for piece in pieces], np.int64) - starts * widths
    tiles = np.arange(0, stops[-1], TILE)
    ranges = np.stack([stops.searchsorted(tiles, "right"), starts.searchsorted(tiles + TILE)], 1)
    rows = np.stack([starts, stops, origins, widths], 1)
    return np.concatenate([(ranges.size + 4 * ranges).ravel(), rows.ravel()]).astype(np.int64)
