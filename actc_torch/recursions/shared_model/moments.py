"""Weighing the agents' changes by their second moments, for Adam and its kin on skewed data.

Agent k steps by m_k / sqrt(v_k). An agent that rarely sees a token has a small v_k there, and in a
plain mean it would outvote those that see it often. The owner undoes that:

    p_k[i, j] is proportional to sqrt(row_k[i] * column_k[j])

`row_k` and `column_k` are the means of v_k along the fragment's rows and columns. Each travels as
one byte on a logarithmic scale, and each turn brings only a slice of them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...parameters.fragments import Fragment

ONE = 190  # the code of a mean of 1
_CODES_PER_DOUBLING = 2
_LEAST_WEIGHT = 2.0**-10  # relative to the largest, so that no sum of weights is 0


def count_means(fragment: Fragment) -> int:
    return fragment.rows + (fragment.columns if fragment.columns > 1 else 0)


def encode_means(moment: Tensor, correction: float) -> Tensor:
    """The codes of a matrix's row means, and then of its column means over the mean of all.

    The rows are divided by Adam's bias `correction`, since agents may differ in their step counts.
    """
    rows = moment.mean(1, dtype=torch.float32)
    means = rows / correction
    if moment.shape[1] > 1:
        means = torch.cat([means, moment.mean(0, dtype=torch.float32) / rows.mean()])
    codes = means.cpu().log2().mul_(_CODES_PER_DOUBLING).add_(ONE).round_()
    return codes.nan_to_num_(0).clamp_(0, 255).to(torch.uint8)


def weighted_mean(
    fragment: Fragment, changes: Sequence[Tensor], shares: Sequence[float], codes: Tensor
) -> Tensor:
    """The mean of flat `changes`, under `shares` and under the moments that `codes` hold."""
    mean = torch.zeros_like(changes[0])
    if not codes.shape[1]:
        for change, share in zip(changes, shares, strict=True):
            mean.add_(change, alpha=share)
        return mean
    exponents = (codes.to(mean.dtype) - codes.amax(0)) / (2 * _CODES_PER_DOUBLING)
    roots = exponents.exp2().clamp_(min=_LEAST_WEIGHT)
    rows = roots[:, : fragment.rows] * mean.new_tensor(shares)[:, None]
    columns = roots[:, fragment.rows :] if fragment.columns > 1 else rows.new_ones(len(rows), 1)
    matrix = mean.view(fragment.rows, fragment.columns)
    scratch = torch.empty_like(matrix)
    for change, row, column in zip(changes, rows, columns, strict=True):
        matrix.addcmul_(torch.mul(change.view_as(matrix), column, out=scratch), row[:, None])
    matrix.div_(torch.mm(rows.T, columns, out=scratch))
    return mean
