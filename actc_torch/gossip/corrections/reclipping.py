"""Correcting the clipping of a step, once its round has shown the mean gradient's true norm.

`clipping.py` has to guess that norm, and a guess that follows the agent's own batch weighs the
batches otherwise than DDP does. Where each step ends with a message from every agent, the message
carries a sketch of the gradient. That gives the factor by which DDP would have clipped. With r for
that factor over the agent's own, and g for the gradient that the step took:

    momentum      += (r - 1) g       times its weight there, over the momentum's decay
    second moment += (r^2 - 1) g^2   times its weight there, if r > 1

The coming steps then make up the difference.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._utils.host_copies import Download
from ...compression.packing import as_bytes, from_bytes
from ...inner.clipping import SUMS, Clip, MeanGradientNorm, sketch_of
from ...inner.traits import Moment, Traits
from .side_payload import SideMessage, SidePayload

_NEGLIGIBLE = 0.05  # a relative error of the factor, below that of a sketch
_LEAST_DECAY = 0.3  # a momentum that forgets faster cannot carry a correction


def can_reclip(traits: Traits) -> bool:
    return traits.first_moment is not None and _LEAST_DECAY <= traits.first_moment.decay < 1


class Reclipping(SidePayload):
    """Its payload is a sketch of the gradient before clipping, and that gradient's norm."""

    nbytes = 2 * (SUMS + 1)

    def __init__(
        self,
        optimizer: Optimizer,
        tensors: Sequence[Tensor],
        traits: Mapping[int, Traits],
        norm: MeanGradientNorm,
    ) -> None:
        self._optimizer, self._tensors, self._traits, self._norm = optimizer, tensors, traits, norm
        self._observed: tuple[Clip, Download, list[int | None]] | None = None

    @property
    def is_due(self) -> bool:
        return bool(self._tensors and self._norm.only_clip)

    def observe(self, round_: int) -> None:
        """Call it before the inner step."""
        clip = self._norm.only_clip
        if clip and self._tensors and (sketch := sketch_of(clip.parameters, round_)) is not None:
            numbers = (each.float().reshape(1) for each in (clip.own_norm, clip.estimate))
            self._observed = clip, Download([sketch, *numbers]), self._versions()

    def _versions(self) -> list[int | None]:
        return [None if p.grad is None else p.grad._version for p in self._tensors]

    def pack(self, round_: int, payload: Tensor) -> None:
        """All is 0 if this agent has not clipped and stepped."""
        payload.zero_()
        if self._observed:
            clip, download, _ = self._observed
            sketch, own_norm, estimate = download.result()
            values = torch.cat([sketch / _factor(clip.most, float(estimate)), own_norm]).bfloat16()
            if values.isfinite().all():
                payload.copy_(as_bytes(values))

    def is_well_formed(self, payload: Tensor) -> bool:
        return bool(from_bytes(payload, torch.bfloat16).isfinite().all())

    def mix(self, round_: int, messages: Sequence[SideMessage]) -> None:
        observed, self._observed = self._observed, None
        rows = torch.stack([from_bytes(each.payload, torch.bfloat16) for each in messages]).double()
        sketches, norms = rows[:, :-1], rows[:, -1]
        if not (observed and sketches[-1].any()):
            return
        clip, download, versions = observed
        # As a ratio, it loses much of the sketches' error.
        alignment = sketches.sum(0).square().sum() / sketches.square().sum()
        norm = math.sqrt(alignment * norms.square().sum()) / len(messages)
        ratio = _factor(clip.most, norm) / _factor(clip.most, float(download.result()[-1]))
        # An optimizer may have used the gradients as scratch space.
        if abs(ratio - 1) > _NEGLIGIBLE and versions == self._versions():
            self._correct(set(map(id, clip.parameters)), ratio)

    @torch.no_grad()
    def _correct(self, clipped: set[int], ratio: float) -> None:
        for tensor in self._tensors:
            gradient, traits = tensor.grad, self._traits[id(tensor)]
            if gradient is None or gradient.is_sparse or id(tensor) not in clipped:
                continue
            first, second = traits.first_moment, traits.second_moment
            momentum, moment = self._entry(tensor, first), self._entry(tensor, second)
            if first is None or momentum is None or (second and moment is None):
                continue
            momentum.add_(gradient, alpha=(ratio - 1) * _weight(first) / first.decay)
            if second and moment is not None and ratio > 1:
                moment.addcmul_(gradient, gradient, value=(ratio**2 - 1) * _weight(second))

    def _entry(self, tensor: Tensor, moment: Moment | None) -> Tensor | None:
        """None unless the optimizer stores it as plain floats."""
        stored = self._optimizer.state.get(tensor, {}).get(moment.key) if moment else None
        if type(stored) is Tensor and stored.is_floating_point() and stored.shape == tensor.shape:
            return stored
        return None


def _weight(moment: Moment) -> float:
    return moment.gain * (1 - moment.decay)


def _factor(most: float, norm: float) -> float:
    """As in `clip_grad_norm_`. It is not 0, even for an infinite norm."""
    return max(min(most / (norm + 1e-6), 1.0), 1e-30)
