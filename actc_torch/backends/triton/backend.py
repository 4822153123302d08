"""Running a recursion in the Triton kernels. No call here waits for the device."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...compression import Compressor, geometry
from ...compression.geometry import EDEN_LEVELS, TILE
from ...parameters.layout import Chunk
from ...recursions.base import Recursion
from ..messages import Encoding, Message
from ..numba.backend import has_gpu_kernels, is_fused
from ..staging import Pending, offsets, staging_for
from .kernels import eden, rounds

_IN_PLACE = (torch.float32, torch.bfloat16)


class OnGPU:
    def __init__(self, recursion: Recursion, device: torch.device) -> None:
        self._recursion, self._device, self._staging = recursion, device, staging_for(device)
        #: For each chunk its table of pieces, and whether they are the parameters themselves.
        self._tables: dict[Chunk, tuple[Tensor, bool]] = {}
        self._located = -1
        levels = np.zeros((5, 8), np.float32)
        for bits, ladder in EDEN_LEVELS.items():
            levels[bits, : len(ladder)] = ladder
        (self._levels,) = self._staging.upload([_as_bytes(levels)])

    def takes(self, chunk: Chunk, compressors: Iterable[Compressor] = ()) -> bool:
        is_here = chunk.device == self._device and chunk.dtype == torch.float32
        return is_here and all(map(has_gpu_kernels, compressors))

    def _launch(self, kernel: Any, chunk: Chunk, *arguments: Any) -> None:
        is_cuda = self._device.type == "cuda"  # Triton launches on the current device
        with torch.cuda.device(self._device) if is_cuda else contextlib.nullcontext():
            kernel[(_programs(kernel, chunk.size),)](
                chunk.size, *map(_plain, arguments), **rounds.OPTIONS
            )

    def _table(self, chunk: Chunk) -> tuple[Tensor, bool]:
        layout = self._recursion.layout
        if self._located != layout.times_located:
            self._tables, self._located = {}, layout.times_located
        if chunk not in self._tables:
            pieces = layout.in_place(chunk, _IN_PLACE)
            table = _table_of(pieces or [layout.staging(chunk)])
            self._tables[chunk] = self._staging.upload([_as_bytes(table)])[0], pieces is not None
        return self._tables[chunk]

    def _read(self, chunk: Chunk) -> Tensor:
        table, is_in_place = self._table(chunk)
        if not is_in_place:
            self._recursion.read(chunk)
        return table

    def _write(self, chunk: Chunk) -> None:
        if not self._table(chunk)[1]:
            self._recursion.write(chunk)

    def _state(self, chunk: Chunk) -> tuple[Any, ...]:
        recursion = self._recursion
        previous = recursion.previous.get(chunk.index) if self._table(chunk)[1] else None
        return self._read(chunk), *recursion.operands(chunk), previous, float(recursion.step_scale)

    def _upload(self, messages: Sequence[Message]) -> tuple[Tensor, int, Tensor]:
        table = np.zeros((len(messages), 5), np.int64)
        parts = [_as_bytes(table), *(message.payload for message in messages)]
        places = offsets([len(part) for part in parts])[1:]
        for row, (codec, seed, _, weight), place in zip(table, messages, places, strict=False):
            assert is_fused(codec)
            row[:] = codec.kind, codec.bits, seed, place, np.float32(weight).view(np.int32)
        return self._staging.upload(parts)[0], len(messages), self._levels

    def compress(self, chunk: Chunk, message: Message) -> Pending[Encoding]:
        codec, seed, payload, _ = message
        assert is_fused(codec)
        is_qsgd = codec.kind == geometry.QSGD
        kernel = rounds.compress_qsgd if is_qsgd else rounds.compress_eden
        _, sums_at, size = offsets([len(payload), sums_size := 8 * _programs(kernel, chunk.size)])
        out = torch.empty(size, dtype=torch.uint8, device=self._device)
        scratch = out.new_empty(math.ceil(chunk.size / TILE) * TILE)
        weights = self._recursion.compressing(chunk)
        arguments = *map(float, weights), out, out[sums_at:], scratch, codec.bits, seed
        more = () if is_qsgd else (codec.kind, self._levels)
        self._launch(kernel, chunk, *self._state(chunk), *arguments, *more)

        def take(host: Tensor) -> Encoding:
            payload.copy_(host[: len(payload)])
            sums = host[sums_at : sums_at + sums_size].numpy().view(np.float32).reshape(-1, 2)
            error, energy = sums[np.isfinite(sums).all(1)].sum(0, np.float64).tolist()
            return Encoding(codec.is_well_formed(payload, chunk.size), error, energy)

        return self._staging.download(out).then(take)

    def combine(self, chunk: Chunk, messages: Sequence[Message]) -> None:
        arguments = *self._upload(messages), *map(float, self._recursion.combining(chunk))
        self._launch(rounds.combine, chunk, *self._state(chunk), *arguments)
        self._write(chunk)

    def can_nudge(self, chunk: Chunk) -> bool:
        return self._table(chunk)[1]

    def nudge(self, chunk: Chunk, push: Tensor, weight: float) -> None:
        self._launch(rounds.nudge, chunk, self._table(chunk)[0], push, float(weight))

    def set_aside(self, part: Chunk, sent: Tensor) -> None:
        base, _, guess, _ = self._recursion.operands(part)
        arguments = base, guess, sent, self._recursion.owed(part), int(bool(part.rounded))
        self._launch(rounds.set_aside, part, self._read(part), *arguments)
        if part.rounded:
            self._write(part)

    def replace_by_mean(
        self, part: Chunk, sent: Tensor, messages: Sequence[Message], shares: Sequence[float]
    ) -> None:
        base, residual, guess, _ = self._recursion.operands(part)
        arguments = base, guess, sent, residual, *self._upload(messages), *shares
        self._launch(rounds.replace_by_mean, part, self._read(part), *arguments)
        self._write(part)


def _plain(argument: Tensor | float | None) -> float:
    """A tensor is passed as its address, and one that is empty or None as 0."""
    if isinstance(argument, Tensor):
        return argument.data_ptr() if argument.numel() else 0
    return 0 if argument is None else argument


def _programs(kernel: Any, size: int) -> int:
    return math.ceil(size / (TILE if kernel is rounds.compress_qsgd else TILE // eden.STRIPS.value))


def _as_bytes(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array.reshape(-1).view(np.uint8))


def _table_of(pieces: Sequence[Tensor]) -> np.ndarray:
    """As `gpu/kernels/parameters.py` takes it, for flat tensors that make up a chunk."""
    lengths = np.array([len(piece) for piece in pieces], np.int64)
    widths = np.array([piece.element_size() for piece in pieces], np.int64)
    starts = (stops := lengths.cumsum()) - lengths
    origins = np.array([piece.data_ptr() for piece in pieces], np.int64) - starts * widths
    tiles = np.arange(0, stops[-1], TILE)
    ranges = np.stack([stops.searchsorted(tiles, "right"), starts.searchsorted(tiles + TILE)], 1)
    rows = np.stack([starts, stops, origins, widths], 1)
    return np.concatenate([(ranges.size + 4 * ranges).ravel(), rows.ravel()]).astype(np.int64)
