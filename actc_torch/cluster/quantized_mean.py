"""An all-reduce mean at a stated precision, which costs a few bits where the agents are close.

Each agent rounds its entries to whole numbers n_k of a small unit, and only the last few bits of
their sum travel. That is enough, since the sum is near N n_k, which the agent knows:

    word = sum_j n_k[j] 2^(bits j)        all-reduced, modulo 2^64
    word - N (own word)                   has the digits sum_l n_l[j] - N n_k[j], which are small

The bits for each tensor follow from a sample of it. A block in which some digit does not fit fails
its checksum, and is summed in full instead. So all agents end with the same values, at the stated
precision, however far apart they are: only the bytes depend on that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from .process_group import ProcessGroup

_FINEST, _COARSEST = 1e-6, 0.1  # precisions
_BLOCK = 240  # entries; the digits of a word divide it
_DIGITS = {2: 30, 3: 20, 4: 16, 5: 12, 6: 10, 8: 8, 10: 6, 12: 5, 16: 4}  # in a word, by their bits
_FEWEST_BLOCKS = 8  # a smaller tensor is summed in full
_SAMPLE_EVERY = 160  # blocks
_CHECK = np.random.RandomState(0).randint(2**63, size=_BLOCK, dtype=np.uint64) * 2 + 1


def check_precision(precision: object) -> None:
    is_in_range = isinstance(precision, Real) and _FINEST <= float(precision) <= _COARSEST
    if not (precision is None or is_in_range):
        raise ValueError(
            f"precision must be from {_FINEST:g} to {_COARSEST:g}, such as 0.005, or None for the "
            f"exact mean, not {precision!r}."
        )


@dataclass
class _Part:
    """The whole blocks of one tensor."""

    blocks: Tensor
    unit: float = 0.0
    bits: int = 0  # 0 to sum it in full

    @property
    def sample(self) -> Tensor:
        count = max(len(self.blocks) // _SAMPLE_EVERY, 2)
        stride = len(self.blocks) // count
        return self.blocks[stride // 2 :: stride][:count]


def mean_(group: ProcessGroup, tensors: Sequence[Tensor], precision: float, what: str) -> None:
    """Replace flat tensors of one type by their mean over the agents, with a root-mean-square
    error of about `precision` times each one's own root mean square."""
    cuts = [len(t) // _BLOCK * _BLOCK * (len(t) >= _FEWEST_BLOCKS * _BLOCK) for t in tensors]
    parts = [_Part(t[:cut].view(-1, _BLOCK)) for t, cut in zip(tensors, cuts, strict=True) if cut]
    rest = [tensor[cut:] for tensor, cut in zip(tensors, cuts, strict=True)]
    if parts:
        _choose_digits(group, parts, precision, what)
    rest += [part.blocks.view(-1) for part in parts if not part.bits]
    parts = [part for part in parts if part.bits]
    failed = _sum_digits(group, parts, what) if parts else []
    redone = [part.blocks[rows].view(-1) for part, rows in zip(parts, failed, strict=True)]
    _mean_in_full(group, [*rest, *redone], what)
    for part, rows, values in zip(parts, failed, redone, strict=True):
        part.blocks[rows] = values.view(-1, _BLOCK)


def _mean_in_full(group: ProcessGroup, tensors: list[Tensor], what: str) -> None:
    if sum(map(len, tensors)):
        joined = torch.cat(tensors).div_(len(group.members))
        group.all_reduce(joined, what)
        for tensor, values in zip(tensors, joined.split(list(map(len, tensors))), strict=True):
            tensor.copy_(values)


def _choose_digits(group: ProcessGroup, parts: list[_Part], precision: float, what: str) -> None:
    agents = len(group.members)
    sizes = torch.stack([part.blocks.double().square().mean().sqrt() for part in parts])
    sizes = sizes.to(parts[0].blocks.dtype)
    means = [part.sample.flatten().clone() for part in parts]
    _mean_in_full(group, [sizes, *means], what)
    wishes = []
    for part, size, mean in zip(parts, sizes.tolist(), means, strict=True):
        # Rounding errs by unit / sqrt(12), and the mean of N such errors by sqrt(N) times less.
        part.unit = precision * math.sqrt(12 * agents) * size or 1.0
        distances = (part.sample - mean.view(-1, _BLOCK)).abs().amax(1).double()
        digits = agents * distances / part.unit + agents / 2
        wishes.append(_cheapest_width(digits, agents, 8 * mean.element_size()))
    for part, *widths in zip(parts, *group.gather(wishes, what).values(), strict=True):
        part.bits = max(widths) if all(widths) and math.isfinite(part.unit) else 0


def _cheapest_width(digits: Tensor, agents: int, full_bits: int) -> int:
    """`digits` has the largest of each sampled block. A block may fail on any agent."""
    costs = {0: float(full_bits)}
    for bits, count in _DIGITS.items():
        # Those near the limit stand for blocks outside the sample that are beyond it.
        risks = (digits / 2 ** (bits - 1)).nan_to_num(1.0).clamp(max=1) ** 8
        failing = min(float(risks.mean()) * math.sqrt(agents), 1.0)
        costs[bits] = 64 / count + failing * full_bits
    return min(costs, key=costs.__getitem__)


def _sum_digits(group: ProcessGroup, parts: list[_Part], what: str) -> list[Tensor]:
    """Write the means, but leave alone the blocks that failed on any agent. Returns those."""
    agents, place = len(group.members), group.members.index(group.agent)
    # Each agent rounds at another threshold, so that equal values do not err alike.
    offsets = ((np.arange(_BLOCK) + place) % agents + 0.5) / agents
    counts = [_whole_numbers(part, offsets) for part in parts]
    own = [_words(count, part.bits) for count, part in zip(counts, parts, strict=True)]
    total = np.concatenate([words.ravel() for words in own])
    group.all_reduce(torch.from_numpy(total.view(np.int64)), what)
    is_wrong, ends = [], np.cumsum([words.size for words in own])
    for part, count, words, summed in zip(parts, counts, own, np.split(total, ends), strict=False):
        excess = summed.reshape(words.shape) - words * np.uint64(agents)
        digits = _digits(excess[:, :-1], part.bits)
        is_wrong.append(_checksums(digits) != excess[:, -1])
        count *= agents
        count += digits
    flags = torch.from_numpy(np.concatenate(is_wrong).astype(np.int16))
    group.all_reduce(flags, what)
    failed = (flags != 0).split([len(part.blocks) for part in parts])
    for part, count, rows in zip(parts, counts, failed, strict=True):
        means = torch.from_numpy(count * (part.unit / agents)).to(part.blocks.dtype)
        part.blocks.copy_(torch.where(rows[:, None], part.blocks, means))
    return list(failed)


def _whole_numbers(part: _Part, offsets: np.ndarray) -> np.ndarray:
    return np.floor(part.blocks.double().numpy() / part.unit + offsets).astype(np.int64)


def _shifts(bits: int) -> np.ndarray:
    return np.arange(_DIGITS[bits], dtype=np.uint64) * np.uint64(bits)


def _checksums(numbers: np.ndarray) -> np.ndarray:
    return (numbers.view(np.uint64) * _CHECK).sum(1)


def _words(numbers: np.ndarray, bits: int) -> np.ndarray:
    """A row for each block, which ends with its checksum."""
    shifts = _shifts(bits)
    digits = numbers.view(np.uint64).reshape(len(numbers), -1, len(shifts))
    return np.column_stack([(digits << shifts).sum(2), _checksums(numbers)])


def _digits(words: np.ndarray, bits: int) -> np.ndarray:
    """Signed: raising each by half its range first keeps it from borrowing from the next."""
    shifts, half = _shifts(bits), np.uint64(2 ** (bits - 1))
    raised = (words + (half << shifts).sum())[:, :, None] >> shifts & np.uint64(2**bits - 1)
    return (raised - half).view(np.int64).reshape(len(words), _BLOCK)
