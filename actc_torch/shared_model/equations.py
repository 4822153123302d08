"""The equations of the shared-model recursion, for one fragment of the model.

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
- Only a matrix is orthogonalised. Its decoupled weight decay would be distorted by that, so the
  inner optimizer leaves the decay out, and `decay` is what it would have applied in the cycle.
- The weights p_k sum to 1. With Adam they differ from entry to entry, and in a large embedding
  their squares sum to 1: see `moments.py`.
- `corrections/outer_rates.py` has the rules for a, eta and mu.

No function here changes its arguments. A turn can therefore be worked out in the background, and
takes effect all at once when it arrives.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.buffer_pool import empty_like
from ..compression.packing import from_bytes
from .messages import Codec
from .moments import combine_rows, weighted_mean
from .orthogonalising import orthogonalise
from .plan import DECAY_BYTES, Slot


class OwnerBuffers(NamedTuple):
    """What a fragment's owner keeps, beside the s and r_k that every agent has."""

    momentum: Tensor  # u
    residual: Tensor  # r
    moments: Tensor  # a row of codes for each agent; it may have no columns


class Quantized(NamedTuple):
    """A message, and the sender's new residual."""

    payload: Tensor
    residual: Tensor


def quantize(change: Tensor, residual: Tensor, zeta: float, codec: Codec) -> Quantized:
    """The agent's message for its `change` d_k, or the owner's for M."""
    payload = codec.encode(change, residual, zeta)
    return Quantized(payload, codec.decode(payload, residual, change, sign=-1))


def unquantized(change: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Q_k and the new r_k of the owner itself. It may have a residual from before it owned."""
    return _sum(change, residual), empty_like(residual).zero_()


def decay_in(side: Tensor) -> float:
    """The weight decay in what an agent sends beside its values."""
    return float(from_bytes(side[:DECAY_BYTES], torch.float32))


def step_as_owner(
    slot: Slot,
    changes: Mapping[int, Tensor],  # Q_k, by position
    sides: Mapping[int, Tensor],
    shares: Sequence[float],
    owner: OwnerBuffers,
    shared: Tensor,
    cycle: int,  # its number
    steps: int,
) -> tuple[Tensor, OwnerBuffers]:
    """`outer_step`, with the decay and the moments that `sides` hold. The residual is the old."""
    agents, decay = sorted(changes), 0.0
    for agent in agents if slot.has_decay else ():
        # The limit of many small decays. Their sum would pass 1 in a long cycle.
        summed = shared.new_tensor([decay_in(sides[agent])], dtype=torch.float32)
        decay -= shares[agent] * float(torch.expm1(-summed))
    if slot.means:
        codes = [sides[agent][-slot.means_per_turn :] for agent in agents]
        owner = owner._replace(moments=owner.moments.clone())
        owner.moments[:, slot.means_in(cycle)] = torch.stack(codes)
    listed = [changes[agent] for agent in agents]
    move, momentum = outer_step(slot, listed, shares, owner, shared, decay, steps)
    return move, owner._replace(momentum=momentum)


def outer_step(
    slot: Slot,
    changes: Sequence[Tensor],  # Q_k
    shares: Sequence[float],  # of each agent's data in the objective
    owner: OwnerBuffers,
    shared: Tensor,
    decay: float,
    steps: int,  # of the job
) -> tuple[Tensor, Tensor]:
    """The owner's move M, and its new momentum u."""
    fragment, rates = slot.fragment, slot.rates(steps)
    combine = combine_rows if slot.is_lookup else weighted_mean
    mean = combine(fragment, changes, shares, owner.moments)
    momentum = _sum(mean, owner.momentum, rates.mu)
    move = mean.add_(momentum, alpha=rates.mu).mul_(rates.eta)
    if fragment.is_matrix:
        move = orthogonalise(move.view(fragment.rows, fragment.columns), slot.device).view(-1)
    return move.sub_(shared, alpha=decay) if decay else move, momentum


def _sum(first: Tensor, second: Tensor, factor: float = 1) -> Tensor:
    return torch.add(first, second, alpha=factor, out=empty_like(first))
