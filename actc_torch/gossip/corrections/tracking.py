"""Gradient tracking, for optimizers that are not linear and have no second moment to share.

On skewed data the mean of the agents' Muon or Lion steps is not the step for their mean gradient,
and nothing done to the steps can mend that. So each agent learns how its gradient differs from the
mean, and adds the opposite before its step. In each round, for a slice of the entries, with m_k
the momentum:

    pull_k    = sum_l A[l, k] (Q(m_l) - Q(m_k))
    offset_k += rate pull_k
    m_k      += pull_k / 2

The offsets sum to 0, so the objective is untouched. Where the optimizer has no momentum that can be
read, m_k is a running mean of the gradient that is kept here.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._utils.devices import copy, moved
from ..._utils.memory import zeros
from ...compression.geometry import BLOCK
from ...compression.qsgd import QSGD
from ...compression.randomness import message_seed
from ...inner.state_entries import StateEntry, find_entry
from ...inner.traits import Moment
from ...options import Options
from ...parameters.kinds import local
from ...theory.mixing import Mixing
from .side_payload import SideMessage, SidePayload
from .slices import Slices

# Noise in the momentum costs Muon more than noise in the step. This codec also keeps a 0 at 0, so
# an entry that has no gradient on any agent gets no offset.
_CODEC = QSGD(5)
_MOMENTUM_SHARE = _MAX_RATE = 0.5
_OWN_MEAN = Moment("", decay=0.9, gain=1.0)
_FIRST_STREAM = 2**20  # in place of a chunk, for seeds that no message has


def compile_codec() -> None:
    _CODEC.roundtrip(torch.zeros(8, device="cpu"))


def stable_rate(eigenvalues: np.ndarray, kept: float) -> float:
    """A rate of which twice is stable, if a share `kept` of the momentum outlasts all slices."""
    mix, rate = eigenvalues[1:] - 1, _MAX_RATE
    while rate > 1e-6:
        # Each mode has z^2 - trace z + determinant = 0.
        determinant = kept * (1 + _MOMENTUM_SHARE * mix)
        trace = 1 + determinant + (1 - kept) * 2 * rate * mix
        root = np.sqrt(trace**2 - 4 * determinant + 0j)
        if np.maximum(abs(trace + root), abs(trace - root)).max(initial=0) < 2:
            break
        rate /= 2
    return rate


class Tracking(SidePayload):
    """The offset on each gradient, learnt from the agents' momenta, one slice in each round."""

    bits = 8 * _CODEC.nbytes(BLOCK) / BLOCK  # per entry
    bytes_for = _CODEC.nbytes

    def __init__(
        self,
        optimizer: Optimizer,
        tensors: Sequence[Tensor],
        momenta: Sequence[Moment | None],
        mixing: Mixing,
        options: Options,
        slices: int,
    ) -> None:
        self._optimizer, self._tensors = optimizer, tensors
        self._momenta = [momentum or _OWN_MEAN for momentum in momenta]
        self._agent, self._seed = mixing.agent, options.seed
        self._slices = Slices(tensors, slices)
        self._sizes = [_CODEC.nbytes(size) for size in self._slices.sizes]
        self.nbytes = sum(self._sizes)
        kept = max(momentum.decay for momentum in self._momenta) ** (slices * options.local_steps)
        self._rate = stable_rate(mixing.topology.eigenvalues, kept)
        if mixing.step_scale != 1:  # then it is the plain sum of the offsets that must stay 0
            self._rate /= mixing.step_scale * mixing.topology.size * mixing.topology.perron.max()
        held = list(map(local, tensors))
        counts = [tensor.numel() for tensor in held]
        self._flat = zeros(sum(counts), torch.float32, tensors[0].device)
        self.device = self._flat.device
        segments = zip(self._flat.split(counts), held, strict=True)
        self._offsets = [segment.view(tensor.shape) for segment, tensor in segments]
        self._means = {
            position: torch.zeros_like(self._offsets[position])
            for position, momentum in enumerate(momenta)
            if momentum is None
        }
        self._stepped: set[int] = set()  # the positions of those in the step before this round

    @contextlib.contextmanager
    def offset_gradients(self, ends_round: bool) -> Iterator[None]:
        grads = {k: tensor.grad for k, tensor in enumerate(self._tensors)}
        dense = {
            k: local(grad) for k, grad in grads.items() if grad is not None and not grad.is_sparse
        }
        self._stepped = set(dense) if ends_round else set()
        for position, grad in dense.items():
            grad.detach().add_(self._offsets[position].to(grad.device))
            if (mean := self._means.get(position)) is not None:
                mean.lerp_(moved(grad.detach(), mean.device, mean.dtype), 1 - _OWN_MEAN.decay)
        try:
            yield
        finally:
            for position, grad in dense.items():
                grad.detach().sub_(self._offsets[position].to(grad.device))

    def _momentum(self, position: int) -> StateEntry | None:
        if position in self._means:
            return StateEntry(self._means[position])
        return find_entry(self._optimizer, self._tensors[position], self._momenta[position].key)

    def _message_seed(self, sender: int, round_: int, segment: int) -> int:
        return int(message_seed(self._seed, sender, round_, _FIRST_STREAM + segment))

    def pack(self, round_: int, payload: Tensor) -> None:
        for segment, target in enumerate(payload.split(self._sizes)):
            values = self._flat.new_zeros(self._slices.sizes[segment])
            for piece in self._slices.pieces(round_, segment):
                source = self._momentum(piece.position) if piece.position in self._stepped else None
                gain = self._momenta[piece.position].gain
                # A momentum that stands still would be chased for ever. With no gradient, the
                # offset is what it would settle at.
                if source is None:
                    source, gain = StateEntry(self._offsets[piece.position]), 1.0
                for stored, flat in source.views(piece, values, writes=False):
                    copy(flat, stored).div_(gain)
            seed = self._message_seed(self._agent, round_, segment)
            target.copy_(_CODEC.encode(values.nan_to_num_(0.0, 0.0, 0.0), seed))
        self._stepped = set()

    def is_well_formed(self, payload: Tensor) -> bool:
        segments = zip(payload.split(self._sizes), self._slices.sizes, strict=True)
        return all(_CODEC.is_well_formed(segment.clone(), size) for segment, size in segments)

    def mix(self, round_: int, messages: Sequence[SideMessage]) -> None:
        payloads = [
            message.payload.to(self._flat.device).split(self._sizes) for message in messages
        ]
        for segment, size in enumerate(self._slices.sizes):
            pull = self._flat.new_zeros(size)
            for message, segments in zip(messages, payloads, strict=True):
                seed = self._message_seed(message.sender, round_, segment)
                pull.add_(
                    _CODEC.decode(segments[segment].clone(), size, seed), alpha=message.weight
                )
            for piece in self._slices.pieces(round_, segment):
                for stored, flat in piece.views(self._offsets[piece.position], pull):
                    stored.add_(flat, alpha=self._rate)
                if (momentum := self._momentum(piece.position)) is not None:
                    share = _MOMENTUM_SHARE * self._momenta[piece.position].gain
                    for stored, flat in momentum.views(piece, pull, writes=True):
                        stored.add_(flat.to(stored.device), alpha=share)

    def buffers(self) -> list[Tensor]:
        return [self._flat, *self._means.values()]
