"""Reading and writing fragments: in an agent's own weights, and in a copy on the host."""

import functools
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils.buffer_pool import cat, empty
from .._utils.devices import copy
from .._utils.host_copies import Download, Pending, upload
from .._utils.quota import quota
from ..compression.packing import as_bytes
from ..parameters.layout import Layout, boxes
from . import moments, precision
from .equations import Departure, decays_in
from .fragments import Fragment, block_of
from .gradient_sizes import GradientSizes
from .plan import Plan, Slot
from .short_steps import ShortSteps

_SLICE = 2**21  # entries that cross between devices at once, which bounds the temporaries


class _Blocks:
    """A fragment's pieces of some tensors. They are flat if possible, to spare calls."""

    def __init__(self, fragment: Fragment, tensors: Sequence[Tensor]) -> None:
        blocks = (block_of(piece, tensors[piece.position]) for piece in fragment.pieces)
        self.blocks = [block.view(-1) if block.is_contiguous() else block for block in blocks]
        self._sizes = fragment.sizes
        self._are_flat = all(block.dim() == 1 for block in self.blocks)
        #: Whether all have one device and one type.
        self.are_alike = len({(block.device, block.dtype) for block in self.blocks}) == 1

    def joined(self) -> Tensor:
        """Blocks that are alike, end to end. A single flat one is not copied."""
        first = self.blocks[0]
        if len(self.blocks) == 1 and self._are_flat:
            return first if first.is_contiguous() else first.contiguous()
        if len(self.blocks) == 1 and first.is_cpu:
            return empty(first.numel(), first.dtype).view(first.shape).copy_(first).view(-1)
        return cat(self.blocks if self._are_flat else [b.reshape(-1) for b in self.blocks])

    def split(self, flat: Tensor) -> list[Tensor]:
        parts = list(flat.split(self._sizes))
        return parts if self._are_flat else [*map(Tensor.view_as, parts, self.blocks)]


class HostCopy:
    """One float for each entry of the parameters, in the host's memory. It starts at 0.

    Its order does not depend on the fragments, so a new plan or a checkpoint can use it as it is.
    """

    def __init__(self, layout: Layout, flat: Sequence[Tensor] | None = None) -> None:
        quota.claim(layout, layout.tensors)
        #: One buffer for each of the layout's types.
        self.flat = list(flat or layout.flat_zeros())
        #: Views of those with the shapes of the parameters.
        self.tensors = layout.unflatten(self.flat)
        self._dtypes = [view.dtype for view in layout.views]
        self._blocks = functools.cache(functools.partial(_Blocks, tensors=self.tensors))

    @classmethod
    def of_parameters(cls, layout: Layout) -> "HostCopy":
        self = cls(layout)
        copy_all(self.tensors, layout.views)
        return self

    @classmethod
    def for_residual(cls, layout: Layout, flat: Sequence[Tensor] | None = None) -> "HostCopy":
        """One with fewer bits. `flat` has more, in a state before version 6."""
        narrow = layout.flat_zeros(precision.of_residual)
        pairs = zip(narrow, flat or narrow, strict=True)
        return cls(
            layout, [old if old.dtype == new.dtype else new.copy_(old) for new, old in pairs]
        )

    def read(self, fragment: Fragment) -> Tensor:
        """The fragment's values end to end. They may be a view, and must not be changed."""
        return precision.converted(self._blocks(fragment).joined(), fragment.dtype)

    def write(self, fragment: Fragment, values: Tensor | None) -> None:
        """None stands for zeros. Pages that have never held anything else take no memory."""
        blocks = self._blocks(fragment)
        if values is not None:
            torch._foreach_copy_(blocks.blocks, blocks.split(values))
        elif any(torch.aminmax(blocks.joined())):
            torch._foreach_zero_(blocks.blocks)

    def as_stored(self, fragment: Fragment, values: Tensor) -> Tensor:
        """The values after rounding to the parameters' types. Steps are measured from these."""
        dtypes = [self._dtypes[piece.position] for piece in fragment.pieces]
        if len(set(dtypes)) == 1:
            return precision.converted(precision.converted(values, dtypes[0]), values.dtype)
        parts = zip(values.split(fragment.sizes), dtypes, strict=True)
        return torch.cat([part.to(dtype).to(values.dtype) for part, dtype in parts])


class Weights:
    """An agent's own weights w_k under a plan, and what it knows of each piece of them."""

    def __init__(self, plan: Plan, layout: Layout, inner: ShortSteps | None) -> None:
        self._layout, self._inner = layout, inner
        self.gradient_sizes = inner.sizes if inner else GradientSizes((), ())
        fragments = [slot.fragment for slot in plan.slots]
        self._positions = np.array([piece.position for each in fragments for piece in each.pieces])
        self._sizes = np.array([size for each in fragments for size in each.sizes])
        #: For each piece: the weight decay that its next turn will report, |d_k|^2 of its last
        #: turn, and whether the loop has written to it since, or before, its last turn left.
        self.records = np.zeros((4, len(self._positions)))
        self._decays, self._distances, self._written, self._carried = self.records
        self._steps = np.zeros(len(self._positions))  # that its next turn will report
        self._blocks: dict[int, _Blocks] = {}
        self._located = layout.times_located

    def take_over(self, other: "Weights") -> None:
        """Go on from another plan, which may have cut the tensors elsewhere."""
        self.gradient_sizes.take_over(other.gradient_sizes)
        if np.array_equal([self._positions, self._sizes], [other._positions, other._sizes]):
            self.records[:], self._steps = other.records, other._steps
            return

        def by_tensor(values: np.ndarray) -> np.ndarray:
            return np.bincount(other._positions, values)[self._positions]

        self._decays[:] = by_tensor(other._decays * other._sizes) / by_tensor(other._sizes)
        self._steps = by_tensor(other._steps * other._sizes) / by_tensor(other._sizes)
        self._distances[:] = by_tensor(other._distances) * self._sizes / by_tensor(other._sizes)
        self._written[:] = by_tensor(other._written) > 0

    def restore_by_slot(self, plan: Plan, decays: np.ndarray, distances: np.ndarray) -> None:
        """From a state that has one of each for a fragment, and not for each piece."""
        for slot, decay, distance in zip(plan.slots, decays, distances, strict=True):
            self._decays[slot.pieces] = decay
            self._distances[slot.pieces] = distance * self._sizes[slot.pieces] / slot.fragment.size

    def _of(self, slot: Slot) -> _Blocks:
        if self._located != self._layout.times_located:
            self._blocks, self._located = {}, self._layout.times_located
        if slot.index not in self._blocks:
            self._blocks[slot.index] = _Blocks(slot.fragment, self._layout.views)
        return self._blocks[slot.index]

    def count_step(self, steps: int = 1) -> None:
        """In `join()`, a round has no `steps`."""
        self._steps += steps
        if self._inner:
            self._decays += self._inner.take_decays()[self._positions]

    def unreported(self, slot: Slot) -> int:
        """The steps since the fragment's last turn left."""
        return round(self._steps[slot.pieces.start])

    def note_writes(self, positions: Collection[int], is_habit: bool = False) -> None:
        """The loop has written to these tensors. What it does in every step is part of the step."""
        self._written[np.isin(self._positions, list(positions))] = not is_habit

    def usual(self, slot: Slot, is_repeated: bool = False) -> np.ndarray:
        """As in `Departure`: for the turn in flight if it `is_repeated`, or else for all since."""
        is_written = self._carried[slot.pieces] + (0 if is_repeated else self._written[slot.pieces])
        return np.where(is_written > 0, self._distances[slot.pieces], np.nan)

    def depart(self, slot: Slot, cycle: int) -> Pending[Departure]:
        """Begin to copy what the fragment's turn needs."""
        departure = self.read(slot, cycle)
        self._carried[slot.pieces] = self._written[slot.pieces]
        self._decays[slot.pieces] = self._written[slot.pieces] = self._steps[slot.pieces] = 0
        return departure

    def read(
        self, slot: Slot, cycle: int, unarrived: Departure | None = None
    ) -> Pending[Departure]:
        """`depart`, with no change to any state. It also covers a turn that is `unarrived`."""
        blocks, usual, steps = self._of(slot), self.usual(slot), self.unreported(slot)
        is_one = blocks.are_alike and len(blocks.blocks) > 1
        weights = Download([blocks.joined()] if is_one else blocks.blocks)
        decays = torch.from_numpy(self._decays[slot.pieces][: slot.fragment.stacked].copy())
        decays += decays_in(slot, unarrived.side) if unarrived else 0
        side = [as_bytes(decays.to(slot.decay_dtype))[: slot.decay_bytes]]
        reading = None
        if self._inner and slot.means:
            reading = moments.read(slot.fragment, self._inner, has_ratios=not slot.is_lookup)

        @functools.cache
        def finish() -> Departure:
            means, moment, ratios = [], 0.0, None
            if reading:
                codes, ratios = reading.finish()
                means, moment = [codes[slot.means_in(cycle)]], moments.sum_of(slot.fragment, codes)
            parts = [precision.converted(part.view(-1), slot.dtype) for part in weights.result()]
            flat = cat(parts) if len(parts) > 1 else parts[0]
            return Departure(flat, torch.cat([*side, *means]), usual, steps, moment, ratios)

        return Pending(finish, lambda: weights.is_ready() and (not reading or reading.is_ready()))

    def note_arrival(self, slot: Slot, distances: np.ndarray) -> None:
        known = self._distances[slot.pieces]  # an edit's distance is no guide to the next
        known[:] = np.where(np.isnan(distances), known, np.maximum(distances, np.finfo(float).tiny))
        self._carried[slot.pieces] = 0

    def take_back(self, slot: Slot, departure: Departure) -> None:
        """The fragment's turn will never arrive. Its next turn reports for both."""
        self._decays[slot.pieces] += decays_in(slot, departure.side).numpy()
        self._steps[slot.pieces] += departure.steps
        self._written[slot.pieces] += self._carried[slot.pieces]
        self._carried[slot.pieces] = 0

    def add(self, slot: Slot, flat: Tensor) -> None:
        """Add values from the host, in few launches."""
        blocks, first = self._of(slot), self._of(slot).blocks[0]
        if not blocks.are_alike:
            for block, part in zip(blocks.blocks, blocks.split(flat), strict=True):
                block.add_(upload(part, block.device))
            return
        flat = upload(flat, first.device)
        if len(blocks.blocks) > 1 and not flat.is_cpu:  # with two types, each block takes a launch
            flat = flat.to(first.dtype)
        torch._foreach_add_(blocks.blocks, blocks.split(flat))

    def set(self, slot: Slot, values: Tensor) -> None:
        blocks = self._of(slot)
        copy_all(blocks.blocks, blocks.split(values))

    def replace(self, slot: Slot, values: Tensor) -> None:
        """Drop the fragment's steps that have not left."""
        self.set(slot, values)
        self._decays[slot.pieces] = self._steps[slot.pieces] = 0

    def forget_steps(self) -> None:
        """Likewise for all, once the weights have been set to the shared model."""
        self._decays[:] = self._steps[:] = 0

    def forget_optimizer(self) -> None:
        """The agent starts again from the shared model."""
        if self._inner:
            self._inner.forget_state()

    def disagreement(self, shared: HostCopy) -> float:
        """How far an agent goes alone in a cycle. A sample will do for the length of s."""
        samples = ((len(flat), flat[:: len(flat) // 2**16 | 1]) for flat in shared.flat)
        length = sum(count * float(sample.square().mean()) for count, sample in samples)
        return float(self._distances.sum() / length) ** 0.5 if length else 0.0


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
        parts = list(boxes(one, start, min(start + _SLICE, one.numel())))
        flats = other.view(-1)[start : start + _SLICE].split([part.numel() for part in parts])
        yield from zip(parts, map(Tensor.view_as, flats, parts), strict=True)
