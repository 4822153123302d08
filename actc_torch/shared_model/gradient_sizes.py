"""A second moment of the gradients, for optimizers that normalise their step and keep none.

Lion and Muon step as far for a faint gradient as for a strong one. So the owner has to weigh their
changes as it does Adam's: see `moments.py`. One number for each row serves as well as all entries.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..parameters.kinds import local
from .rates import TensorKind

DECAY = 0.99  # for each step. The means travel in slices, so they must change slowly.


class GradientSizes:
    """The mean square of each row's gradient, in the tensors whose kind asks for it."""

    def __init__(self, tensors: Sequence[Tensor], kinds: Sequence[TensorKind]) -> None:
        self._tensors, self._dims = tensors, [kind.shape.dims for kind in kinds]
        #: By the tensor's position. They lack the bias correction for their `steps`.
        self.means = {
            position: torch.zeros(kind.shape.dims[0], dtype=torch.float32, device=kind.device)
            for position, kind in enumerate(kinds)
            if kind.needs_sizes
        }
        self.steps = np.zeros(len(tensors))

    def take_over(self, other: "GradientSizes") -> None:
        for position in self.means.keys() & other.means.keys():
            self.means[position] = other.means[position]
            self.steps[position] = other.steps[position]

    def observe(self) -> None:
        """Before a step."""
        for position, means in self.means.items():
            if (gradient := self._tensors[position].grad) is None or gradient.is_sparse:
                continue
            rows = local(gradient.detach()).reshape(len(means), -1)
            norms = torch.linalg.vector_norm(rows, dim=1).float()
            means = self.means[position] = means.to(norms.device)  # the model may have moved
            means.mul_(DECAY).addcmul_(norms, norms, value=(1 - DECAY) / rows.shape[1])
            self.steps[position] += 1

    def of(self, position: int) -> Tensor | None:
        """A view with the tensor's dimensions, once the tensor has had a gradient."""
        if not self.steps[position]:
            return None
        dims = self._dims[position]
        return self.means[position].view(-1, *[1] * (len(dims) - 1)).expand(dims)

    def forget(self) -> None:
        self.steps[:] = 0
        for means in self.means.values():
            means.zero_()

    def saved(self) -> np.ndarray:
        """For each tensor its steps, and then its means."""
        parts = ([self.steps[[k]], means.cpu().numpy()] for k, means in self.means.items())
        return np.concatenate([[], *(part for pair in parts for part in pair)])

    def restore(self, saved: np.ndarray) -> None:
        """What `saved` gave. It is empty in a state before version 7."""
        if not len(saved):
            return
        for position, means in self.means.items():
            self.steps[position] = saved[0]
            own, saved = np.split(saved[1:], [len(means)])
            means.copy_(torch.from_numpy(own).float())
