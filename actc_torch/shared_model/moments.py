"""Weighing the agents' changes by their second moments, for Adam and its kin on skewed data.

Agent k steps by m_k / sqrt(v_k). An agent that rarely sees a token has a small v_k there, and in a
plain mean it would outvote those that see it often. The owner undoes that:

    p_k[i, j] is proportional to sqrt(row_k[i] * column_k[j])

`row_k` and `column_k` are the means of v_k along the fragment's rows and columns. Each travels as
one byte on a logarithmic scale, and each turn brings only a slice of them. The rows are divided by
Adam's bias correction, since agents may differ in their step counts, and the columns by their mean.

That product only approximates v_k. But the agent knows the rest, and puts it into what it sends:

    d_k[i, j] *= sqrt(v_k[i, j] / (row_k[i] * column_k[j]))

So the owner's mean is that of the m_k, over a divisor that is the same for all agents.

For Adamax, Adafactor and their like, what they divide by stands in for v_k. Lion and Muon have only
a momentum, which changes faster than its means can travel. They get `gradient_sizes.py`.

In a large embedding, a row may have been used by one agent or by all. DDP would step by the sum of
the m_k over the root of the sum of the v_k. So there, with every row's mean in every turn:

    p_k[i] = sqrt(row_k[i] / sum_j row_j[i])
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.buffer_pool import cat, empty, empty_like
from .._utils.host_copies import Download, Pending
from ..inner.state_entries import bias_correction
from .fragments import Fragment, block_of
from .short_steps import ShortSteps

ONE = 190  # the code of a mean of 1
_CODES_PER_DOUBLING = 2
_LEAST_WEIGHT = 2.0**-10  # relative to the largest, so that no sum of weights is 0
_RATIOS = 2.0**-8, 2.0**4  # the range of v_k over the product
_CHUNK = 2**17  # entries that stay in the cache


def count_means(fragment: Fragment) -> int:
    """Those of all rows come first, and then those of each matrix's columns."""
    return fragment.rows + (fragment.stacked * fragment.columns if fragment.columns > 1 else 0)


class Reading(NamedTuple):
    """An agent's second moment of a fragment."""

    codes: Tensor
    ratios: Tensor | None = None  # of each entry to the product of its means, in float16


def read(fragment: Fragment, inner: ShortSteps, has_ratios: bool) -> Pending[Reading]:
    """The moment as it is now. A device only takes the means, and divides by them."""
    found = [inner.moment(piece.position) for piece in fragment.pieces]
    # This agent has had no gradient for the other pieces, and so gets no say in them.
    codes = torch.zeros(count_means(fragment), dtype=torch.uint8, device="cpu")
    if not (moments := [moment for moment in found if moment]):
        return Pending.done(Reading(codes))
    blocks = [moment.values for moment in moments]  # of several pieces, each is a whole tensor
    blocks = [block_of(fragment.pieces[0], blocks[0])] if len(fragment.pieces) == 1 else blocks
    blocks = [b.float().square() if m.is_root else b for b, m in zip(blocks, moments, strict=True)]
    if len(fragment.pieces) == 1:
        values = blocks[0]
    else:
        values = cat([each.reshape(-1).to(blocks[0]) for each in blocks])
    values = values.reshape(len(blocks) if fragment.is_matrix else 1, -1, fragment.columns)
    means = [values.mean(axis, dtype=torch.float32) for axis in (2, 1) if fragment.columns > 1]
    steps = torch.stack([each.steps.reshape(()).to(moments[0].steps) for each in moments])
    has_ratios &= all(each and not each.is_factored for each in found)
    ratios = [_ratios(values, *means)] if has_ratios and means else []
    download = Download([*(means or [values]), steps, *(r for r in ratios if not r.is_cpu)])
    ratios = [each for each in ratios if each.is_cpu]  # a copy already

    def finish() -> Reading:
        rows, *rest = download.result()
        columns, steps, *taken = rest if means else [rows, *rest]
        counts = zip(moments, steps.tolist(), strict=True)
        corrections = [bias_correction(each.decay, count, None) for each, count in counts]
        lengths = torch.tensor([len(piece.rows) for piece in fragment.pieces], device="cpu")
        is_known = torch.tensor([*map(bool, found)], device="cpu")
        divisors = torch.tensor(corrections, device="cpu").repeat_interleave(lengths[is_known])
        of_rows, of_columns = codes[: fragment.rows], codes[fragment.rows :]
        of_rows[is_known.repeat_interleave(lengths)] = _encode(rows.float().view(-1) / divisors)
        if means:
            of_columns.view(len(found), -1)[is_known] = _encode(columns / rows.mean(1, True))
        return Reading(codes, *(each.view(-1) for each in (*ratios, *taken)))

    return Pending(finish, download.is_ready)


def _ratios(values: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    across = (rows.mean(1, True) / columns)[:, None]
    if not values.is_cpu:
        return (values / rows[..., None]).mul_(across).half()
    ratios = empty(values.numel(), torch.float16).view(values.shape)
    height = max(_CHUNK // (len(values) * values.shape[2]), 1)
    parts = (each.split(height, 1) for each in (ratios, values, rows[..., None]))
    for target, part, means in zip(*parts, strict=True):
        target.copy_((part / means).mul_(across))
    return ratios


def weigh(change: Tensor, ratios: Tensor) -> None:
    """Multiply d_k by their root. An entry whose row or column has had no gradient stays."""
    for part, own in zip(change.split(_CHUNK), ratios.split(_CHUNK), strict=True):
        part *= own.to(part.dtype).nan_to_num_(1).clamp_(*_RATIOS).sqrt_()


def _encode(means: Tensor) -> Tensor:
    codes = means.log2().mul_(_CODES_PER_DOUBLING).add_(ONE).round_()
    return codes.nan_to_num_(0).clamp_(0, 255).to(torch.uint8)


def for_members(codes: Tensor, old: Sequence[int], new: Sequence[int]) -> Tensor:
    """An owner's rows of codes, for other agents. One that is new begins with the typical row."""
    rows, typical = dict(zip(old, codes, strict=True)), codes.float().mean(0).to(codes.dtype)
    return torch.stack([rows.get(agent, typical) for agent in new])


def sum_of(fragment: Fragment, codes: Tensor) -> float:
    """The sum of the fragment's second moment, from one agent's codes."""
    rows = (codes[: fragment.rows].numpy() - float(ONE)) / _CODES_PER_DOUBLING
    return float(np.exp2(rows).sum()) * fragment.columns if codes.any() else 0.0


def lowered(fragment: Fragment, place: slice, codes: Tensor, by: int | None) -> Tensor:
    """A slice of codes with lower means of the rows. Those of the columns are only ratios."""
    if not by:
        return codes
    is_row = torch.arange(place.start, place.stop, device="cpu") < fragment.rows
    return torch.where(is_row & (codes > 0), (codes.int() - by).clamp_(min=1), codes).byte()


def updated(codes: Tensor, told: Mapping[int, tuple[slice, Tensor]]) -> Tensor:
    """An owner's codes with a new slice for some rows. The others' gaps get the typical codes."""
    codes, slices = codes.clone(), {place.start: place for place, _ in told.values()}
    for row, (place, values) in told.items():
        codes[row, place] = values
    for place in slices.values():
        if len(rows := [row for row in told if told[row][0] == place]) < len(codes):
            is_unset = codes[:, place] == ONE
            is_unset[rows] = False
            typical = codes[rows, place].float().mean(0).to(codes.dtype)
            codes[:, place] = torch.where(is_unset, typical, codes[:, place])
    return codes


def weighted_mean(
    fragment: Fragment, changes: Mapping[int, Tensor], shares: Sequence[float], codes: Tensor
) -> Tensor:
    """The mean of flat `changes`, under `shares` and under the moments that `codes` hold.

    All three are by the members' positions. A member without a change counts with one of 0.
    """
    mean = empty_like(next(iter(changes.values()))).zero_()
    if not codes.shape[1]:
        for k, change in changes.items():
            mean.add_(change, alpha=shares[k])
        return mean
    exponents = (codes.to(mean.dtype) - codes.amax(0)) / (2 * _CODES_PER_DOUBLING)
    roots = exponents.exp2().clamp_(min=_LEAST_WEIGHT)
    rows = roots[:, : fragment.rows] * mean.new_tensor(shares)[:, None]
    columns = roots[:, fragment.rows :] if fragment.columns > 1 else rows.new_ones(len(rows), 1)
    rows = rows.view(len(shares), fragment.stacked, -1, 1)
    columns = columns.reshape(len(shares), fragment.stacked, 1, -1)
    matrices = mean.view(fragment.stacked, -1, fragment.columns)
    scratch = empty_like(matrices)
    for k, change in changes.items():
        matrices.addcmul_(torch.mul(change.view_as(matrices), columns[k], out=scratch), rows[k])
    factors = rows[..., 0].permute(1, 2, 0), columns[:, :, 0].transpose(0, 1)
    matrices.div_(torch.bmm(*factors, out=scratch))
    return mean


def combine_rows(
    fragment: Fragment, changes: Mapping[int, Tensor], shares: Sequence[float], codes: Tensor
) -> Tensor:
    """In place of `weighted_mean`, for an embedding. A row that nobody has used does not move."""
    total = empty_like(next(iter(changes.values()))).zero_()
    exponents = (codes.to(total.dtype) - codes.amax(0)) / (2 * _CODES_PER_DOUBLING)
    roots = exponents.exp2() * total.new_tensor(shares)[:, None]
    weights = roots / roots.norm(dim=0) * (codes > 0)
    matrix = total.view(fragment.rows, fragment.columns)
    for k, change in changes.items():
        matrix.addcmul_(change.view_as(matrix), weights[k, :, None])
    return total
