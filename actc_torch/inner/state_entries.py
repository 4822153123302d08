"""Reading and writing one entry of an optimizer's state, also where it is stored in 8 bits."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..parameters.kinds import local
from ..parameters.layout import boxes


class Piece(NamedTuple):
    """The run of one tensor's entries that lies in one segment of a slice."""

    position: int  # of its tensor
    start: int
    stop: int
    at: int  # where it lies in the segment

    def of_segment(self, flat: Tensor) -> Tensor:
        return flat[self.at : self.at + self.stop - self.start]

    def views(self, tensor: Tensor, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Matching views of a tensor with any strides, and of the segment."""
        stored = list(boxes(local(tensor), self.start, self.stop))
        segments = self.of_segment(flat).split([box.numel() for box in stored])
        return (
            (box, segment.view(box.shape)) for box, segment in zip(stored, segments, strict=True)
        )


class StateEntry:
    """A tensor of floats with its parameter's shape."""

    def __init__(self, stored: Tensor) -> None:
        self._stored = stored

    def whole(self) -> Tensor:
        """This process's values, which must not be changed."""
        return local(self._stored)

    def views(self, piece: Piece, flat: Tensor, writes: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """As `Piece.views`. If the caller `writes` to the first of each pair, that is stored."""
        return piece.views(self._stored, flat)


class BlockwiseEntry(StateEntry):
    """bitsandbytes' format: each byte picks a level, and each block of bytes has a scale."""

    def __init__(self, codes: Tensor, levels: Tensor, scales: Tensor) -> None:
        super().__init__(codes)
        self._levels, self._scales = levels, scales
        self._block = 2 ** math.ceil(math.log2(codes.numel() / len(scales)))

    def _decode(self, first: int, last: int) -> Tensor:
        """These blocks, one in each row. The last of the tensor is padded with 0."""
        codes = self._stored.view(-1)[first * self._block : last * self._block]
        values = torch.nn.functional.pad(self._levels[codes.int()], (0, -len(codes) % self._block))
        return values.view(-1, self._block).mul_(self._scales[first:last, None])

    def _encode(self, first: int, values: Tensor) -> None:
        self._scales[first : first + len(values)] = scales = values.abs().amax(1)
        scaled = (values / scales[:, None]).nan_to_num_(0.0).view(-1)
        codes = self._stored.view(-1)[first * self._block :][: len(scaled)]
        codes.copy_(torch.bucketize(scaled[: len(codes)], self._levels.unfold(0, 2, 1).mean(1)))

    def whole(self) -> Tensor:
        values = self._decode(0, len(self._scales)).view(-1)
        return values[: self._stored.numel()].view(self._stored.shape)

    def views(self, piece: Piece, flat: Tensor, writes: bool) -> Iterator[tuple[Tensor, Tensor]]:
        first, last = piece.start // self._block, math.ceil(piece.stop / self._block)
        values, origin = self._decode(first, last), first * self._block
        yield values.view(-1)[piece.start - origin : piece.stop - origin], piece.of_segment(flat)
        if writes:
            self._encode(first, values)


def find_entry(optimizer: Optimizer, tensor: Tensor, key: str) -> StateEntry | None:
    """None until the tensor has had a step. Warns if it has had one, and the entry is unreadable.

    The traits come from tiny tensors, and an optimizer may keep a large one's state differently.
    """
    state = optimizer.state.get(tensor, {})
    stored = state.get(key)
    if isinstance(stored, Tensor) and stored.shape == tensor.shape:
        if stored.is_floating_point():
            return StateEntry(stored)
        levels, scales = (state.get(key.replace("state", name)) for name in ("qmap", "absmax"))
        if key.startswith("state") and levels is not None and scales is not None:
            return BlockwiseEntry(stored, levels, scales) if stored.is_contiguous() else None
    if any(isinstance(value, Tensor) and value.dim() for value in state.values()):
        warnings.warn(
            f"{type(optimizer).__name__} keeps {key!r} of some tensors in a form that cannot be "
            "read, so the agents do not share it. On skewed data, training may end short of DDP's. "
            "An optimizer with a plain state, such as AdamW, has no such limit.",
            RuntimeWarning,
            stacklevel=2,
        )
    return None


def bias_correction(
    decay: float, steps: Tensor | float | None, device: torch.device | None
) -> float | Tensor:
    if steps is None or decay >= 1:
        return 1.0
    # Fused Adam counts on the GPU, and to read that would be to wait.
    if isinstance(steps, Tensor) and steps.device == device and not steps.is_cpu:
        return torch.where(steps > 0, 1 - decay**steps, 1.0)
    return 1 - decay ** float(steps) if steps > 0 else 1.0
