"""Drift correction. Skewed data pulls an agent away from its neighbours by the same amount in every
round. The agent learns that amount and cancels it, as Exact Diffusion does (Yuan et al., 2019).
With pull_k what a round moves agent k towards its neighbours:

    each step:    w_k += push_k / local_steps
    each round:   push_k += beta pull_k

The pulls sum to 0 under the Perron weights, so the pushes do, and the objective is untouched. The
push is in units of steps, not of gradients: that sum stays 0 whatever each agent's rate does.
"""

from torch import Tensor

from ..engine.progress import Progress
from ..parameters.layout import Chunk, Layout

# Rounding lets the sums of the gaps and of the pushes wander from 0, and each is added up again:
# left alone, the agents' mean would move as time^2.5. This keeps it below a hundredth of a step.
RECENTRE_EVERY = 512  # rounds


class Drift:
    def __init__(self, layout: Layout, beta: float, local_steps: int, progress: Progress) -> None:
        self.beta, self.local_steps, self._progress = beta, local_steps, progress
        self.push = layout.zeros()

    def take_over(self, other: "Drift") -> None:
        self.push = [push.mul_(self.local_steps / other.local_steps) for push in other.push]

    @staticmethod
    def is_spread(chunk: Chunk) -> bool:
        """Over the local steps. Half precision would round the parts away, so it waits."""
        return not chunk.rounded

    def owed(self, chunk: Chunk) -> float:
        """The share of the push that the steps before this round have not added."""
        given = min(self._progress.local, self.local_steps - 1) if self.is_spread(chunk) else 0
        return 1 - given / self.local_steps

    def add_owed(self, chunk: Chunk, values: Tensor, weight: float = 1.0) -> None:
        values.add_(self.push[chunk.index], alpha=weight * self.owed(chunk))

    def learn(self, chunk: Chunk, pull: Tensor, weight: float = 1.0) -> None:
        self.push[chunk.index].add_(pull, alpha=self.beta * weight)

    def is_due(self, chunk: Chunk, round_: int) -> bool:
        """For recentring. The chunks take turns, so that no round is held up for long."""
        return (round_ - chunk.index * RECENTRE_EVERY // len(self.push)) % RECENTRE_EVERY == 0
