"""The equations of the shared model, for one fragment.

All agents hold one *shared model* s, the same to the bit, beside their own weights w_k. Each
fragment has its turn once in a *cycle* of H steps. Its *owner* is the agent that averages it.

    each step, agent k:    w_k += a * (the inner optimizer's step)
    its turn, agent k:     d_k  = w_k - s
                           Q_k  = Q(d_k + zeta r_k);   r_k += d_k - Q_k     send Q_k to the owner
    the owner:             D    = sum_k p_k Q_k
                           u    = mu u + D
                           M    = orthogonalise(eta (D + mu u)) - decay * s
                           Q    = Q(M + zeta r);       r   += M - Q         send Q to all
    on arrival, agent k:   s   += Q;   w_k += Q - d_k

These are two rounds of ACTC with residual feedback, on a star that points in and then out. Between
them is an outer step with Nesterov momentum, as in DiLoCo (Douillard et al., 2023).

- The owner's own change travels nowhere, so it is not quantized.
- Except under SGD, most matrices are whitened instead: see `whitening.py`.
- Only a matrix is orthogonalised. Its decoupled weight decay would be distorted by that, so the
  inner optimizer leaves the decay out, and `decay` is what it would have applied in the cycle.
- A vector is not orthogonalised, and may be as sharp as an output layer. So its M has a factor g,
  which falls while the agents' changes oppose the momentum: g = g exp(2 cos(D, u)), in [0.1, 1].
- At the own pace a version may lack a member. Its Q_k then counts as 0, and it takes w_k += Q.
- The weights p_k sum to 1. With Adam they differ from entry to entry, and in a large embedding
  their squares sum to 1: see `moments.py`.
- `rates.py` has the rules for a, eta and mu.

The outer step amplifies a change, and carries it on. That suits steps, and nothing else. So:

- A piece *rests* if no agent has moved it, as at a rate of 0. It stays as it is, and its u waits.
- A piece is *edited* if the loop wrote to it, and it is far from s. It becomes the agents' plain
  mean, travels at full precision, and its u starts at 0.

No function here changes its arguments. A turn can therefore be worked out in the background, and
takes effect all at once when it arrives.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.buffer_pool import empty_like
from ..compression.packing import from_bytes
from .codec import Codec, NotFiniteError, as_tensor
from .fragments import Fragment
from .messages import Marks
from .moments import combine_rows, weighted_mean
from .orthogonalising import orthogonalise, orthogonalise_each
from .plan import Slot
from .whitening import probes_of, whiten

# A change is an edit if it is so many times the last cycle's, and this share of the piece.
_FAR, _LEAST_EDIT = 2.5, 0.01
_LEAST_FIRST_EDIT = 0.4  # the share, until a cycle is known
_DAMPING_RATE, _MOST_DAMPING = 2.0, 0.1  # the second is the least g


class Departure(NamedTuple):
    """What a fragment's turn starts from. With it, a resumed agent can repeat the turn."""

    weights: Tensor  # w_k, as it was then
    side: Tensor  # the bytes that go to the owner beside the values
    #: For each piece that the loop has written to, |d_k|^2 of its last turn or else 0. NaN for the
    #: other pieces.
    usual: np.ndarray
    # For the gauge: the steps since its last turn, and the sum of its second moment.
    steps: int = 0
    moment: float = 0.0
    ratios: Tensor | None = None  # by which `moments.weigh` scales the change


class Change(NamedTuple):
    """An agent's part in an outer step."""

    values: Tensor  # d_k or Q_k
    side: Tensor
    marks: Marks


class OwnerBuffers(NamedTuple):
    """What a fragment's owner keeps, beside the s and r_k that every agent has."""

    momentum: Tensor  # u
    residual: Tensor  # r
    moments: Tensor  # a row of codes for each agent; it may have no columns
    factors: Tensor  # for whitening, or log g of each vector; it may be empty


def find_change(slot: Slot, departure: Departure, shared: Tensor) -> tuple[Change, np.ndarray]:
    """d_k, which is 0 in edited pieces, and |d_k|^2 of each piece, which is NaN only for those."""
    fragment, (weights, side, usual) = slot.fragment, departure[:3]
    change = torch.sub(weights, shared, out=empty_like(weights))
    distances, lengths = _squares(fragment, change), _squares(fragment, shared)
    distances[np.isnan(distances)] = np.inf
    is_resting = distances <= (torch.finfo(slot.dtype).eps / 2) ** 2 * lengths
    is_resting &= decays_in(slot, side).numpy() == 0
    least = np.where(usual > 0, _LEAST_EDIT, _LEAST_FIRST_EDIT) ** 2 * lengths
    is_edited = (distances > np.maximum(_FAR**2 * usual, least)) & np.isfinite(distances)
    marks = Marks(_packed(is_resting), _packed(is_edited))
    if marks.edited:
        entries = _entries(fragment, is_edited)
        marks, change[entries] = marks._replace(values=weights[entries].numpy().tobytes()), 0
    return Change(change, side, marks), np.where(is_edited, np.nan, distances)


def distance(slot: Slot, departure: Departure, shared: Tensor) -> float:
    """|d_k|^2, without the edited pieces."""
    if np.isnan(departure.usual).all():
        return float(torch.dist(departure.weights, shared)) ** 2
    return float(np.nansum(find_change(slot, departure, shared)[1]))


def is_at_rest(fragment: Fragment, marks: Marks) -> bool:
    return bool(marks.resting) and bool(_mask(fragment, marks.resting).all())


def quantize(
    fragment: Fragment, values: Tensor, residual: Tensor, zeta: float, codec: Codec, dropped: bytes
) -> tuple[bytes, Tensor]:
    """The payload for d_k or for M, and the new residual, which is 0 in the `dropped` pieces."""
    payload = codec.encode(values, residual, zeta)
    residual = codec.decode(payload, residual, values, sign=-1)
    if dropped:
        residual[_entries(fragment, _mask(fragment, dropped))] = 0
    return payload, residual


def unquantized(change: Tensor, residual: Tensor) -> Tensor:
    """Q_k of the owner itself, which leaves no r_k. It may have one from before it owned."""
    return _sum(change, residual)


def decays_in(slot: Slot, side: Tensor) -> Tensor:
    """The weight decay of each matrix, in what an agent sends beside its values."""
    if not slot.has_decay:
        return torch.zeros(1, dtype=torch.float32, device="cpu")
    return from_bytes(side[: slot.decay_bytes], slot.decay_dtype).float()


def outer_step(
    slot: Slot,
    changes: Sequence[Change | None],  # Q_k in the members' order, or None for no change
    shares: Sequence[float],  # of each member's data in the objective
    owner: OwnerBuffers,
    shared: Tensor,
    steps: int,  # of the job
) -> tuple[Tensor, OwnerBuffers, Marks]:
    """The owner's move M, its buffers with the old residual, and the pieces that M leaves out."""
    fragment, rates, codes = slot.fragment, slot.rates(steps), owner.moments
    combine, factors = combine_rows if slot.is_lookup else weighted_mean, owner.factors
    if not (present := [change for change in changes if change]):
        return torch.zeros_like(shared), owner, Marks(_packed(np.ones(len(fragment.pieces), bool)))
    mean = combine(fragment, {k: c.values for k, c in enumerate(changes) if c}, shares, codes)
    shares = [share for share, change in zip(shares, changes, strict=True) if change]
    if fragment.has_vectors:
        factors = _damped(fragment, factors, mean, owner.momentum)
    momentum = _sum(mean, owner.momentum, rates.mu)
    move = _sum(mean, momentum, rates.mu).mul_(rates.eta)
    if fragment.has_vectors:
        move *= torch.from_numpy(np.repeat(factors.exp().numpy(), fragment.sizes))
    elif fragment.stacked > 1:
        move = orthogonalise_each(move.view(fragment.stacked, -1, fragment.columns)).view(-1)
    elif slot.factors:
        probes = probes_of(mean, [change.values for change in present], steps)
        move, factors = whiten(move.view(fragment.rows, -1), probes, factors, slot.device)
        move = move.view(-1)
    elif fragment.is_matrix:
        move = orthogonalise(move.view(fragment.rows, fragment.columns), slot.device).view(-1)
    if slot.has_decay:
        # The limit of many small decays. Their sum would pass 1 in a long cycle.
        kept = torch.stack([torch.expm1(-decays_in(slot, c.side)).double() for c in present])
        kept = kept.new_tensor(shares) @ kept
        rows = move.view(fragment.stacked, -1)
        rows.addcmul_(shared.view_as(rows), kept.to(slot.dtype)[:, None])
    is_resting = np.all([_mask(fragment, change.marks.resting) for change in present], 0)
    is_edited = np.any([_mask(fragment, change.marks.edited) for change in present], 0)
    marks = Marks(_packed(is_resting), _packed(is_edited))
    if marks.resting:
        entries = _entries(fragment, is_resting)
        move[entries], momentum[entries] = 0, owner.momentum[entries]
    if marks.edited:
        entries = _entries(fragment, is_edited)
        move[entries] = momentum[entries] = 0
        weights = (_with_edits(fragment, shared + c.values, c.marks)[entries] for c in present)
        marks = marks._replace(values=_mean(list(weights), shares).numpy().tobytes())
    return move, OwnerBuffers(momentum, owner.residual, codes, factors), marks


def _damped(fragment: Fragment, logarithms: Tensor, mean: Tensor, momentum: Tensor) -> Tensor:
    """The new log g of each piece."""
    lengths = np.sqrt(_squares(fragment, mean)) * np.sqrt(_squares(fragment, momentum))
    with np.errstate(all="ignore"):
        cosines = np.nan_to_num(_products(fragment, mean, momentum) / lengths).clip(-1, 1)
    damped = logarithms + _DAMPING_RATE * torch.from_numpy(cosines).float()
    return damped.clamp_(math.log(_MOST_DAMPING), 0)


def after_move(
    fragment: Fragment, shared: Tensor, codec: Codec, payload: bytes, marks: Marks
) -> Tensor:
    """s + Q. The noise in Q lands on every entry, so the marked pieces are set apart from it."""
    values = codec.decode(payload, shared)
    if marks.resting:
        entries = _entries(fragment, _mask(fragment, marks.resting))
        values[entries] = shared[entries]
    return _with_edits(fragment, values, marks)


def left_out(fragment: Fragment, marks: Marks) -> bytes:
    return _packed(_mask(fragment, marks.resting) | _mask(fragment, marks.edited))


def _with_edits(fragment: Fragment, values: Tensor, marks: Marks) -> Tensor:
    if marks.edited:
        if not (exact := as_tensor(marks.values).view(values.dtype)).isfinite().all():
            raise NotFiniteError
        values[_entries(fragment, _mask(fragment, marks.edited))] = exact
    return values


def _mean(weights: Sequence[Tensor], shares: Sequence[float]) -> Tensor:
    """It is exact where all agents have the same value, such as a pruned 0."""
    mean = weights[0].clone()
    for each, share in zip(weights, shares, strict=True):
        mean.add_(each - weights[0], alpha=share)
    return mean


def _sum(first: Tensor, second: Tensor, factor: float = 1) -> Tensor:
    return torch.add(first, second, alpha=factor, out=empty_like(first))


def _squares(fragment: Fragment, values: Tensor) -> np.ndarray:
    """The squared length of each piece."""
    return _products(fragment, values, values)


def _products(fragment: Fragment, first: Tensor, second: Tensor) -> np.ndarray:
    if len(fragment.pieces) == 1:
        return np.array([float(first.dot(second))])
    products = torch.mul(first, second, out=empty_like(first))
    if fragment.is_matrix:  # `reduceat` would first convert all of it
        return products.view(fragment.stacked, -1).sum(1).double().numpy()
    starts = np.cumsum([0, *fragment.sizes[:-1]])
    return np.add.reduceat(products.numpy(), starts, dtype=float)


def _packed(mask: np.ndarray) -> bytes:
    return np.packbits(mask).tobytes() if mask.any() else b""


def _mask(fragment: Fragment, bits: bytes) -> np.ndarray:
    count = len(fragment.pieces)
    return np.unpackbits(np.frombuffer(bits.ljust(count, b"\0"), np.uint8), count=count) > 0


def _entries(fragment: Fragment, mask: np.ndarray) -> Tensor:
    return torch.from_numpy(np.repeat(mask, fragment.sizes))
