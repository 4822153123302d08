"""Whitening the outer step of a matrix by the agents' changes, which takes orthogonalising's place.

The agents' changes differ most where the loss curves most, so their spread shows the curvature far
better than their mean does. The mean shows where the step is already long. A few *probes* Z stand
for both: twice the mean, and sums of the changes under balanced signs, in which the mean cancels.

    L = 0.9 L + sum Z Z^T      R = 0.9 R + sum Z^T Z      each sum scaled to a mean eigenvalue of 1
    M = f(L) X f(R)            f(L) = (L + c I)^-1 + c I, and M is scaled to keep its length along X

That is K-FAC's step (Martens and Grosse, 2015), with Shampoo's factors (Gupta et al., 2018). The
second term of f keeps it from erasing a direction that holds most of the signal. A long side is cut
into blocks, and each block has a factor of its own.
"""

import itertools
import math
import random
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from .._utils.buffer_pool import empty, empty_like
from .._utils.host_copies import Download, has_streams, on_side_stream, upload
from . import precision
from .fragments import Fragment
from .orthogonalising import along, gram_of, orthogonalise, peak_of
from .precision import converted

_MEMORY = 0.9
# c. The second is added inside the inverse, and falls with the square of the turns so far.
_DAMPING, _EARLY_DAMPING = 0.15, 1.0
_GROUP, _MOST_GROUPS = 4, 4  # the fewest agents in a probe of the spread, and the most probes
_NARROWEST = 32  # a thinner matrix, such as a LoRA factor, has too few rows to estimate from
# A block is at most so many times the short side, and at most so long unless that side is.
_ASPECT, _LONGEST = 4, 512


def _blocks(rows: int, columns: int) -> Iterator[tuple[int, slice]]:
    """The axis and the range of each factor."""
    short = min(rows, columns)
    longest = max(short, min(_ASPECT * short, _LONGEST))
    for axis, side in enumerate((rows, columns)):
        count = math.ceil(side / longest)
        edges = (k * side // count for k in range(count + 1))
        yield from ((axis, slice(*pair)) for pair in itertools.pairwise(edges))


def count_factors(fragment: Fragment) -> int:
    """The entries of all its factors, or 0 if it cannot be whitened."""
    rows, columns = fragment.rows, fragment.columns
    if not fragment.is_matrix or fragment.stacked > 1 or min(rows, columns) < _NARROWEST:
        return 0
    return sum((block.stop - block.start) ** 2 for _, block in _blocks(rows, columns))


def probes_of(mean: Tensor, changes: Sequence[Tensor], seed: int) -> Iterator[Tensor]:
    """Each Z, in a buffer that the next one overwrites."""
    yield (probe := torch.mul(mean, 2, out=empty_like(mean)))
    order = random.Random(seed).sample(range(len(changes)), len(changes))
    pairs = list(zip(order[::2], order[1::2], strict=False))
    groups = min(max(len(changes) // _GROUP, 1), _MOST_GROUPS, len(pairs))
    for group in range(groups):
        probe.zero_()
        for first, second in pairs[group::groups]:
            probe.add_(changes[first]).sub_(changes[second])
        yield probe


def whiten(
    x: Tensor, probes: Iterable[Tensor], factors: Tensor, device: torch.device
) -> tuple[Tensor, Tensor]:
    """M, and the new factors end to end. All are on the CPU, and the products run on `device`.

    While a block has never changed, the matrix is orthogonalised.
    """
    if not (scale := peak_of(x)):
        return x, factors
    device, blocks = device if has_streams(device) else x.device, list(_blocks(*x.shape))
    old, factors = factors, empty(len(factors), torch.float32).zero_()
    y, dtype = empty_like(x), precision.of_products(x, device)
    sides = [block.stop - block.start for _, block in blocks]
    sizes = [side**2 for side in sides]
    squares = [part.view(n, n) for part, n in zip(factors.split(sizes), sides, strict=True)]
    with on_side_stream(device):
        for probe in probes:
            there = upload(converted(torch.div(probe.view_as(x), scale, out=y), dtype), device)
            for (axis, block), factor in zip(blocks, squares, strict=True):
                factor += gram_of((there.T if axis else there)[block])
        for factor, before in zip(squares, old.split(sizes), strict=True):
            mean, before = float(factor.trace()) / len(factor), before.view_as(factor)
            if 1e-12 < mean < math.inf:
                factor.div_(mean).add_(before, alpha=_MEMORY)
            else:
                factor.copy_(before)
        most = torch.finfo(old.dtype).max
        kept = converted(factors.clamp_(-most, most), old.dtype)
        if not all(map(Tensor.trace, squares)):
            return orthogonalise(x, device), kept
        y = torch.div(x, scale, out=y).float()
        flat = upload(converted(y, dtype), device)
        for axis, group in itertools.groupby(zip(blocks, squares, strict=True), lambda e: e[0][0]):
            result = empty_like(flat) if flat.is_cpu else torch.empty_like(flat)
            for (_, block), factor in group:
                inverse = upload(converted(_inverse(factor), dtype), device)
                if axis:
                    torch.mm(flat[:, block], inverse, out=result[:, block])
                else:
                    torch.mm(inverse, flat[block], out=result[block])
            flat = result
        flat = converted(flat, torch.float32) if flat.is_cpu else Download([flat]).result()[0]
    return along(y, flat, float(y.view(-1).dot(y.view(-1)))).to(x.dtype).mul_(scale), kept


def _inverse(factor: Tensor) -> Tensor:
    turns, damped = float(factor.trace()) / len(factor), empty_like(factor).T  # for LAPACK
    failed = torch.empty((), dtype=torch.int32, device="cpu")
    # Rounding to 16 bits can push an eigenvalue of a nearly singular factor below -c.
    for shift in (1, 8, 64, 512, 8 * len(factor)):
        torch.div(factor, turns, out=damped.T)
        damped.diagonal().add_(shift * _DAMPING + _EARLY_DAMPING / turns**2)
        if not torch.linalg.cholesky_ex(damped, out=(damped, failed)).info:
            break
    torch.cholesky_inverse(damped, out=damped)
    damped.diagonal().add_(_DAMPING)
    return damped.T
