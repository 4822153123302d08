"""Weighing the agents' changes by their second moments, for Adam and its kin on skewed data.

Agent k steps by m_k / sqrt(v_k). An agent that rarely sees a token has a small v_k there, and in a
plain mean it would outvote those that see it often. The owner undoes that:

    p_k[i, j] is proportional to sqrt(row_k[i] * column_k[j])

`row_k` and `column_k` are the means of v_k along the fragment's rows and columns. Each travels as
one byte on a logarithmic scale, and each turn brings only a slice of them. The rows are divided by
Adam's bias correction, since agents may differ in their step counts, and the columns by their mean.

In a large embedding, a row may have been used by one agent or by all. DDP would step by the sum of
the m_k over the root of the sum of the v_k. So there, with every row's mean in every turn:

    p_k[i] = sqrt(row_k[i] / sum_j row_j[i])
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.buffer_pool import empty_like
from .._utils.host_copies import Download
from ..gossip.backends.staging import Pending
from ..gossip.corrections.moments import bias_correction
from .fragments import Fragment
from .short_steps import ShortSteps
from .storage import block_of

ONE = 190  # the code of a mean of 1
_CODES_PER_DOUBLING = 2
_LEAST_WEIGHT = 2.0**-10  # relative to the largest, so that no sum of weights is 0


def count_means(fragment: Fragment) -> int:
    return fragment.rows + (fragment.columns if fragment.columns > 1 else 0)


def read_codes(fragment: Fragment, inner: ShortSteps | None) -> Pending[Tensor]:
    """The codes of the fragment's moments as they are now. A device only takes the means."""
    assert inner is not None
    found = [inner.moment(piece.position) for piece in fragment.pieces]
    tensors: list[Tensor] = []
    for piece, moment in zip(fragment.pieces, found, strict=True):
        if moment:
            block = block_of(piece, moment.values).reshape(len(piece.rows), -1)
            means = (block.mean(axis, dtype=torch.float32) for axis in (1, 0))
            tensors += [moment.steps, *(means if block.shape[1] > 1 else [block])]
    download = Download(tensors)

    def finish() -> Tensor:
        values, codes = iter(download.result()), []
        for piece, moment in zip(fragment.pieces, found, strict=True):
            if moment:
                correction = float(bias_correction(moment.decay, float(next(values)), None))
                rows = next(values).float().view(-1)
                codes.append(_encode(rows / correction))
                codes += [_encode(next(values) / rows.mean())] if fragment.columns > 1 else []
            else:  # this agent has had no gradient for it, and so gets no say
                count = len(piece.rows) if piece.columns is None else count_means(fragment)
                codes.append(torch.zeros(count, dtype=torch.uint8, device="cpu"))
        return torch.cat(codes)

    return Pending(finish, download.is_ready)


def _encode(means: Tensor) -> Tensor:
    codes = means.log2().mul_(_CODES_PER_DOUBLING).add_(ONE).round_()
    return codes.nan_to_num_(0).clamp_(0, 255).to(torch.uint8)


def for_members(codes: Tensor, old: Sequence[int], new: Sequence[int]) -> Tensor:
    """An owner's rows of codes, for other agents. One that is new begins with the typical row."""
    rows, typical = dict(zip(old, codes, strict=True)), codes.float().mean(0).to(codes.dtype)
    return torch.stack([rows.get(agent, typical) for agent in new])


def weighted_mean(
    fragment: Fragment, changes: Sequence[Tensor], shares: Sequence[float], codes: Tensor
) -> Tensor:
    """The mean of flat `changes`, under `shares` and under the moments that `codes` hold."""
    mean = empty_like(changes[0]).zero_()
    if not codes.shape[1]:
        for change, share in zip(changes, shares, strict=True):
            mean.add_(change, alpha=share)
        return mean
    exponents = (codes.to(mean.dtype) - codes.amax(0)) / (2 * _CODES_PER_DOUBLING)
    roots = exponents.exp2().clamp_(min=_LEAST_WEIGHT)
    rows = roots[:, : fragment.rows] * mean.new_tensor(shares)[:, None]
    columns = roots[:, fragment.rows :] if fragment.columns > 1 else rows.new_ones(len(rows), 1)
    matrix = mean.view(fragment.rows, fragment.columns)
    scratch = empty_like(matrix)
    for change, row, column in zip(changes, rows, columns, strict=True):
        matrix.addcmul_(torch.mul(change.view_as(matrix), column, out=scratch), row[:, None])
    matrix.div_(torch.mm(rows.T, columns, out=scratch))
    return mean


def combine_rows(
    fragment: Fragment, changes: Sequence[Tensor], shares: Sequence[float], codes: Tensor
) -> Tensor:
    """In place of `weighted_mean`, for an embedding. A row that nobody has used does not move."""
    total = empty_like(changes[0]).zero_()
    exponents = (codes.to(total.dtype) - codes.amax(0)) / (2 * _CODES_PER_DOUBLING)
    roots = exponents.exp2() * total.new_tensor(shares)[:, None]
    weights = roots / roots.norm(dim=0) * (codes > 0)
    matrix = total.view(fragment.rows, fragment.columns)
    for change, row in zip(changes, weights, strict=True):
        matrix.addcmul_(change.view_as(matrix), row[:, None])
    return total
