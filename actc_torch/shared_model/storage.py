"""Reading and writing fragments: in the parameters, and in a copy of them on the host."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._utils.buffer_pool import empty
from .._utils.devices import Copies, copy
from .._utils.host_copies import upload
from ..parameters.layout import Layout, boxes
from .fragments import Fragment, Piece

_SLICE = 2**21  # entries that cross between devices at once, which bounds the temporaries


class HostCopy:
    """One float for each entry of the parameters, in the host's memory. It starts at 0.

    Its order does not depend on the fragments, so a new plan or a checkpoint can use it as it is.
    """

    def __init__(self, layout: Layout, flat: Sequence[Tensor] | None = None) -> None:
        #: One buffer for each of the layout's types.
        self.flat = list(flat or layout.flat_zeros())
        #: Views of those with the shapes of the parameters.
        self.tensors = layout.unflatten(self.flat)
        self._blocks: dict[Fragment, list[Tensor]] = {}

    @classmethod
    def of_parameters(cls, layout: Layout) -> "HostCopy":
        self = cls(layout)
        copy_all(self.tensors, layout.views)
        return self

    def _blocks_of(self, fragment: Fragment) -> list[Tensor]:
        if fragment not in self._blocks:
            self._blocks[fragment] = blocks_of(fragment, self.tensors)
        return self._blocks[fragment]

    def read(self, fragment: Fragment) -> Tensor:
        """The fragment's values end to end. They may be a view, and must not be changed."""
        blocks = self._blocks_of(fragment)
        return joined(blocks, blocks[0].dtype)

    def write(self, fragment: Fragment, values: Tensor) -> None:
        blocks = self._blocks_of(fragment)
        torch._foreach_copy_(blocks, shaped_as(blocks, values))


def block_of(piece: Piece, tensor: Tensor) -> Tensor:
    tensor = torch.atleast_1d(tensor.squeeze())[piece.rows.start : piece.rows.stop]
    return tensor if piece.columns is None else tensor[:, piece.columns.start : piece.columns.stop]


def blocks_of(fragment: Fragment, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The fragment's pieces of tensors that have the shapes of the parameters."""
    return [block_of(piece, tensors[piece.position]) for piece in fragment.pieces]


def joined(blocks: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Blocks on the CPU, end to end. A single one is not copied if it need not be."""
    if len(blocks) == 1 and blocks[0].is_contiguous() and blocks[0].dtype == dtype:
        return blocks[0].view(-1)
    flat = empty(sum(block.numel() for block in blocks), dtype)
    Copies(shaped_as(blocks, flat), blocks).run()
    return flat


def shaped_as(blocks: Sequence[Tensor], flat: Tensor) -> list[Tensor]:
    parts = flat.split([block.numel() for block in blocks])
    return [part.view(block.shape) for block, part in zip(blocks, parts, strict=True)]


def add_to(blocks: list[Tensor], flat: Tensor) -> None:
    """Add values from the host to blocks on any device, in few launches."""
    if len({(block.device, block.dtype) for block in blocks}) > 1:
        for block, part in zip(blocks, shaped_as(blocks, flat), strict=True):
            block.add_(upload(part, block.device))
        return
    flat = upload(flat, blocks[0].device)
    if len(blocks) > 1 and not flat.is_cpu:  # with two types, a GPU launches once for each block
        flat = flat.to(blocks[0].dtype)
    torch._foreach_add_(blocks, shaped_as(blocks, flat))


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy tensors of equal shapes, between any devices. One of each pair is contiguous."""
    for target, source in zip(targets, sources, strict=True):
        for target_part, source_part in _in_slices(target, source):
            copy(target_part, source_part)


def _in_slices(one: Tensor, other: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    if not other.is_contiguous():
        yield from (pair[::-1] for pair in _in_slices(other, one))
        return
    for start in range(0, one.numel(), _SLICE):
        stop = min(start + _SLICE, one.numel())
        parts = list(boxes(one, start, stop))
        yield from zip(parts, shaped_as(parts, other.view(-1)[start:stop]), strict=True)


def as_stored(values: Tensor, precisions: Sequence[tuple[int, torch.dtype]]) -> Tensor:
    """The values after rounding to the parameters' types. Steps are measured from these."""
    if all(dtype == values.dtype for _, dtype in precisions):
        return values
    parts = zip(values.split([size for size, _ in precisions]), precisions, strict=True)
    return torch.cat([part.to(dtype).to(values.dtype) for part, (_, dtype) in parts])
