"""Step calibration, for optimizers that normalise their step.

Under DDP, Adam divides by the size of the mean gradient. An agent divides by the size of its own,
which is larger where the agents disagree. For each tensor, with y_k a sketch of agent k's gradient:

    own    <- b own    + mean_k |y_k|^2
    common <- b common + |mean_k y_k|^2
    step   *= sqrt(clamp(own / common, 1, ceiling))

A sketch is a few sums of the gradient's entries, with random signs that all agents share.
The means are taken along the graph, over as many rounds as they need: agents whose factors
differed would weigh their data differently.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._utils.devices import moved
from ..._utils.host_copies import Download, upload
from ...compression.packing import as_bytes, from_bytes
from ...compression.randomness import message_seed, random_words
from ...parameters.kinds import is_shard, local
from ...topology import Topology
from .side_payload import SideMessage, SidePayload

_MAX_SUMS, _MIN_SUMS = 32, 4  # in a sketch
_TERMS = 256  # in a sum, at most; a larger tensor is sampled
_SMALL = 2**12  # entries in a tensor that is sketched together with its like
_MAX_HOPS = 64
_STREAM = 2**20  # in place of an agent, for seeds that no message has


def hops_to_agree(topology: Topology) -> int:
    """The rounds after which what is left of the agents' differences is small beside `common`."""
    left = abs(topology.eigenvalues[1:]) ** 2
    return next((n for n in range(1, _MAX_HOPS) if (left**n).sum() <= 1 / 64), _MAX_HOPS)


class Calibration(SidePayload):
    """The factor on each tensor's step, estimated from sketches of the agents' gradients."""

    def __init__(
        self,
        tensors: Sequence[Tensor],
        decays: Sequence[float],  # b, per round
        topology: Topology,
        ceiling: float,
        seed: int,
    ) -> None:
        self.tensors, self._ceiling, self._seed = list(tensors), ceiling, seed
        self._hops_needed = hops_to_agree(topology)
        self._decays = torch.from_numpy(np.array(decays) ** self._hops_needed)
        # Many tensors get shorter sketches: 1/10 bit per entry on a small model, 1/64 on a large.
        entries = sum(local(tensor).numel() for tensor in tensors)
        numbers = max(128, min(entries // 160, 1024), entries // 1024) // len(tensors)
        self._sums = min(max(numbers - 1, _MIN_SUMS), _MAX_SUMS)
        cpu = torch.device("cpu")
        self._totals = torch.zeros(2, len(tensors), dtype=torch.float64, device=cpu)  # own, common
        # Each row is a sketch and its squared length, on their way to being means.
        self._partial_means = torch.zeros(
            len(tensors), self._sums + 1, dtype=torch.float32, device=cpu
        )
        self._hops = torch.zeros(1, dtype=torch.int16, device=cpu)
        kinds = defaultdict[object, list[int]](list)
        for k, tensor in enumerate(tensors):
            is_small = tensor.numel() <= _SMALL and not is_shard(tensor)
            kinds[(tensor.shape, tensor.dtype, tensor.device) if is_small else k].append(k)
        self._kinds = [[tensors[k] for k in each] for each in kinds.values()]
        self._order = torch.tensor([k for each in kinds.values() for k in each], device=cpu)
        self._sketches: Download | None = None
        self.nbytes = 2 + 2 * self._partial_means.numel()

    def factors(self) -> list[float]:
        own, common = self._totals
        return (own / common).nan_to_num(1.0).clamp(1, self._ceiling).sqrt().tolist()

    def observe(self, round_: int) -> None:
        """Sketch the gradients for this round's message, unless it has older ones to pass on."""
        if self._hops:
            return
        seed = message_seed(self._seed, _STREAM, round_)
        words = random_words(seed, _TERMS + 1, torch.device("cpu"))
        draw, device = int(words[-1]), self.tensors[0].device
        signs = upload((words[:-1] & 1).float() * 2 - 1, device)
        rows = [self._sketch_all(tensors, signs, draw) for tensors in self._kinds]
        self._sketches = Download([torch.cat(rows)])  # the step need not wait for them

    def _take_sketches(self) -> None:
        if self._sketches is None:
            return
        (sketches,), self._sketches = self._sketches.result(), None
        values = torch.cat([sketches, sketches.square().sum(1, keepdim=True)], dim=1)
        usable = values.bfloat16().isfinite().all(1, keepdim=True)
        self._partial_means[self._order] = values.where(usable, 0)

    def _sketch_all(self, tensors: Sequence[Tensor], signs: Tensor, draw: int) -> Tensor:
        """A row for each of some tensors of one kind. They take few calls if all have gradients."""
        found = [tensor.grad for tensor in tensors]
        grads = [grad for grad in found if grad is not None and not grad.is_sparse]
        if len(grads) == len(found) > 1:
            return self._sketch(torch.stack(grads), signs, draw)
        rows = signs.new_zeros(1, self._sums)
        dense = (g if g is None else g.to_dense() if g.is_sparse else local(g) for g in found)
        return torch.cat([rows if g is None else self._sketch(g[None], signs, draw) for g in dense])

    def _sketch(self, grads: Tensor, signs: Tensor, draw: int) -> Tensor:
        real = torch.view_as_real(grads.resolve_conj()) if grads.is_complex() else grads
        flat = real.reshape(len(grads), -1)
        rows, spare = divmod(flat.shape[1], self._sums)
        if not rows:
            return F.pad(moved(flat, signs.device, signs.dtype), (0, self._sums - spare))
        stride, skip = math.ceil(rows / _TERMS), (draw >> 16) % (spare + 1)
        terms = flat[:, skip : skip + rows * self._sums].view(len(flat), rows, -1)
        terms = moved(terms[:, draw % stride :: stride], signs.device, signs.dtype)
        return (terms * signs[: terms.shape[1], None]).sum(1)

    def pack(self, round_: int, payload: Tensor) -> None:
        self._take_sketches()
        payload.copy_(torch.cat([as_bytes(self._hops), as_bytes(self._partial_means.bfloat16())]))
        self._partial_means.zero_()
        self._hops.zero_()

    def _values(self, payload: Tensor) -> Tensor:
        return from_bytes(payload[2:], torch.bfloat16).view_as(self._partial_means).double()

    def is_well_formed(self, payload: Tensor) -> bool:
        return bool(self._values(payload).isfinite().all())

    def mix(self, round_: int, messages: Sequence[SideMessage]) -> None:
        mean = self._values(messages[-1].payload)
        for message in messages:
            mean.add_(self._values(message.payload), alpha=message.weight)
        hops = from_bytes(messages[-1].payload[:2], torch.int16) + 1
        if hops < self._hops_needed:
            self._partial_means.copy_(mean)
            self._hops.copy_(hops)
        else:
            sample = torch.stack([mean[:, -1], mean[:, :-1].square().sum(1)])
            self._totals.mul_(self._decays).add_(sample)

    def buffers(self) -> list[Tensor]:
        self._take_sketches()
        return [self._totals, self._partial_means, self._hops]
