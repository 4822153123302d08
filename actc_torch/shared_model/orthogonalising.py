"""Orthogonalising the outer step: evening out a matrix's singular values, as Muon does.

This damps the few sharp directions, in which a late step overshoots, and lengthens the rest. With
G = X X^T scaled to a mean eigenvalue of 1:

    O = (c I + sum_j w_j (G + t_j I)^-1) X

That rational function is close to G^(-1/2) over two decades of singular values. It takes two
products and two Cholesky factors, where Muon's five Newton-Schulz iterations take 15 products.

The result keeps the length along X, so that it makes the same progress to first order. If a few
directions hold most of X, that would blow up all the others. So O gets a bounded share of that
length, and X itself supplies the rest.
"""

import math

import torch
from torch import Tensor

from .._utils.buffer_pool import empty, empty_like
from .._utils.host_copies import Download, has_streams, on_side_stream, upload

_CONSTANT, _POLES = 0.025, ((0.3, 0.09), (2.3, 6.25))  # c, and each (w, t)
_MOST_GAIN = 3.0  # of O's part in the result, over the projection of X on O
_STRIPE = 192  # rows
_AT_ONCE = 2**16  # entries of a stack. Their ten temporaries stay in the cache.


def orthogonalise(x: Tensor, device: torch.device) -> Tensor:
    """The matrix `x`, which is on the CPU, with even singular values.

    The two large products run on `device`, if a second thread may use it.
    """
    if not (peak := peak_of(x)):
        return x
    is_tall, device = x.shape[0] > x.shape[1], device if has_streams(device) else x.device
    y = torch.div(x, peak, out=empty_like(x)).float()  # or its squares could underflow
    with on_side_stream(device):
        there = upload(y, device)
        gram = gram_of(there.T if is_tall else there)
        energy = float(gram.trace())
        gram /= energy / len(gram)
        factor = upload(_inverse_root(gram), device)
        flat = _product(there, factor) if is_tall else _product(factor, there)
    return along(y, flat, energy).to(x.dtype).mul_(peak)


def peak_of(x: Tensor) -> float:
    """The largest magnitude, or 0 if it cannot serve as a scale."""
    lowest, highest = map(float, torch.aminmax(x))
    return peak if torch.finfo(x.dtype).tiny < (peak := max(-lowest, highest)) < math.inf else 0.0


def along(x: Tensor, flat: Tensor, energy: float) -> Tensor:
    """`flat`, changed in place to have the length of `x` along it. `energy` is |x|^2."""
    overlap, length = (float(flat.view(-1).dot(each.view(-1))) for each in (x, flat))
    share = min(_MOST_GAIN * overlap**2 / (energy * length), 1.0)
    return flat.mul_(share * energy / overlap).add_(x, alpha=1 - share)


def orthogonalise_each(x: Tensor) -> Tensor:
    """`orthogonalise` for a stack of small matrices, in few calls."""
    even, count = empty_like(x), max(_AT_ONCE // x[0].numel(), 1)
    for target, part in zip(even.split(count), x.split(count), strict=True):
        target.copy_(_orthogonalised_together(part))
    return even


def _orthogonalised_together(x: Tensor) -> Tensor:
    peaks = x.abs().amax((1, 2), keepdim=True)
    is_usable = (peaks > torch.finfo(x.dtype).tiny) & peaks.isfinite()
    y = torch.where(is_usable, x / peaks, 1).float()
    wide = y.mT if y.shape[1] > y.shape[2] else y
    energy, eye = y.square().sum((1, 2), keepdim=True), torch.eye(wide.shape[1], device="cpu")
    gram, flat = wide @ wide.mT * (len(eye) / energy), _CONSTANT * wide
    for weight, shift in _POLES:
        flat += weight * torch.cholesky_solve(wide, torch.linalg.cholesky(gram + shift * eye))
    flat = flat if wide is y else flat.mT
    overlap, length = ((flat * each).sum((1, 2), keepdim=True) for each in (y, flat))
    share = (_MOST_GAIN * overlap**2 / (energy * length)).clamp_(max=1)
    even = (share * energy / overlap * flat + (1 - share) * y).to(x.dtype) * peaks
    return torch.where(is_usable, even, x)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """The result is on the CPU."""
    if not left.is_cpu:
        return Download([left @ right]).result()[0]
    result = empty(len(left) * right.shape[1], left.dtype).view(len(left), -1)
    return torch.mm(left, right, out=result)


def gram_of(x: Tensor) -> Tensor:
    """X X^T, on the CPU. It is symmetric, so there each stripe of rows ends at the diagonal."""
    if not x.is_cpu or len(x) < 2 * _STRIPE or x.dtype == torch.bfloat16:
        return _product(x, x.T)
    gram = empty(len(x) ** 2, x.dtype).view(len(x), -1)
    for start in range(0, len(x), _STRIPE):
        stop = start + _STRIPE
        torch.mm(x[start:stop], x[:stop].T, out=gram[start:stop, :stop])
        gram[:start, start:stop] = gram[start:stop, :start].T
    return gram


def _inverse_root(gram: Tensor) -> Tensor:
    # LAPACK works by columns. Symmetric matrices are passed as their transposes, to spare copies.
    factor, root = empty_like(gram).zero_().T, empty_like(gram).T
    factor.diagonal().fill_(_CONSTANT)
    for weight, shift in _POLES:
        root.copy_(gram.T).diagonal().add_(shift)
        torch.linalg.cholesky(root, out=root)
        factor.add_(torch.cholesky_inverse(root, out=root), alpha=weight)
    return factor.T
