"""Estimating the norm of the agents' mean gradient, by which DDP would clip.

Clipping each agent's gradient by its own norm would cut all to one length, and so weigh an agent
with few tokens like one with many. With g_k the gradient of agent k, of N:

    |mean g|^2  =  alignment * sum_j |g_j|^2 / N^2,     alignment = |sum_j g_j|^2 / sum_j |g_j|^2

Agent k knows |g_k| now. For the other terms of the sum it takes `others` times its own usual
|g_k|^2. Both `others` and `alignment` change slowly, so they may arrive late.
On a fast link, `reclipping.py` corrects the estimate after the step.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.devices import moved
from .._utils.host_copies import upload
from ..compression.randomness import message_seed, random_words
from .late_sums import LateSum

SUMS, _TERMS = 32, 128  # in a sketch of the gradient, and at most in each sum of a tensor
_STREAM = 2**20 + 1  # in place of an agent, for seeds that no message has
_NORM_DECAY, _SKETCH_DECAY = 0.9, 0.8  # per step, and per sample
_LARGEST_RISE = 4.0  # of the usual square that one step counts for, so that a spike stays out of it


class Clip(NamedTuple):
    """One call that clips."""

    parameters: Sequence[Tensor]
    most: float
    own_norm: Tensor
    estimate: Tensor


class MeanGradientNorm(LateSum):
    """A sample is a sketch of the gradient, its square, the usual |g_k|^2, and a 1."""

    size = SUMS + 3

    def __init__(self) -> None:
        self._clipped: Sequence[Tensor] = ()  # by the first call of this step
        self._usual: dict[int, Tensor] = {}  # |g_k|^2, for each of a step's calls
        self._calls = 0
        #: The call that has clipped since the last step, unless there were several.
        self.only_clip: Clip | None = None
        self._agents, self._others = 1, 0.0
        self._squares = [0.0, 0.0]  # of the sum of the sketches, and the sum of their squares

    def begin_step(self) -> None:
        self._calls, self.only_clip = 0, None

    def estimate(self, parameters: Sequence[Tensor], most: float, own_norm: Tensor) -> Tensor:
        """It does not wait for a GPU. Until the first sample has arrived it gives `own_norm`."""
        call, self._calls, self.is_used = self._calls, self._calls + 1, True
        if not call:
            self._clipped = parameters
        estimate = self._estimate(call, own_norm)
        self.only_clip = None if call else Clip(parameters, most, own_norm, estimate)
        return estimate

    def _estimate(self, call: int, own_norm: Tensor) -> Tensor:
        square = own_norm.detach().float().square()
        usual = self._usual.get(call, torch.zeros_like(square)).to(square.device)
        # An overflow under a GradScaler says nothing of the usual norm.
        seen = torch.where(square.isfinite(), square, usual)
        usual = torch.where(usual > 0, usual, seen)
        self._usual[call] = usual.lerp(seen.minimum(_LARGEST_RISE * usual), 1 - _NORM_DECAY)
        if self._agents == 1:
            return own_norm
        together, apart = self._squares
        # With at least 1, no agent's part of the mean is longer than the loop allows the mean.
        alignment = min(max(together / apart, 1.0), self._agents) if apart else self._agents
        estimate = (alignment * (square + self._others * usual)).sqrt() / self._agents
        return estimate.to(own_norm.dtype)

    def sample(self, round_: int) -> Tensor:
        values = torch.zeros(self.size, dtype=torch.float32, device="cpu")
        if (sketch := sketch_of(self._clipped, round_)) is not None:
            values[:SUMS] = sketch = sketch.cpu()
            values[SUMS], values[-2], values[-1] = sketch.dot(sketch), float(self._usual[0]), 1
        return values if values.isfinite().all() and values[-2] else values.zero_()

    def update(self, own: Tensor, total: Tensor, agents: int) -> None:
        (own_usual, has_own), (usual, count) = own[-2:].tolist(), total[-2:].tolist()
        self._agents = min(self._agents, agents)
        if has_own and count > 1:
            self._agents = agents
            self._others = max(usual / own_usual - 1, 0.0) * (agents - 1) / (count - 1)
        if count == agents and (apart := float(total[SUMS])):
            # Each sample counts alike, however the gradients have shrunk.
            new = float(total[:SUMS].square().sum()) / apart, 1.0
            self._squares = [_SKETCH_DECAY * a + b for a, b in zip(self._squares, new, strict=True)]

    def state_dict(self) -> dict[str, Any]:
        usual = [float(self._usual[call]) for call in range(len(self._usual))]
        shares = {"agents": self._agents, "others": self._others}
        return {"usual": usual, "squares": list(self._squares), **shares}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        usual = torch.tensor(state["usual"], dtype=torch.float32, device="cpu")
        self._usual, self._squares = dict(enumerate(usual)), list(state["squares"])
        self._agents, self._others = state["agents"], state["others"]


def sketch_of(parameters: Sequence[Tensor], round_: int) -> Tensor | None:
    """Sums of the gradients' entries with signs that all agents share. A large one is sampled."""
    gradients = [p.grad for p in parameters if p.grad is not None and not p.grad.is_sparse]
    if not gradients:
        return None
    seed, parts = message_seed(0, _STREAM, round_), []
    for gradient in gradients:
        real = torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient
        stride = math.ceil(real.numel() / (SUMS * _TERMS)) | 1
        part = moved(real.reshape(-1)[seed % stride :: stride], gradients[0].device, torch.float32)
        parts.append(part * math.sqrt(stride))
    entries = torch.cat(parts)
    entries = torch.nn.functional.pad(entries, (0, -len(entries) % SUMS)).view(-1, SUMS)
    signs = (random_words(seed, len(entries), torch.device("cpu")) & 1).float() * 2 - 1
    return upload(signs, entries.device) @ entries
