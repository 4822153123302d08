"""Drift correction: learning and cancelling the pull of an agent's own data.

Skewed data pulls an agent away from its neighbours by the same amount in every round. The agent
learns that amount and cancels it, as Exact Diffusion does (Yuan et al., 2019).
With pull_k what a round moves agent k towards its neighbours:

    each step:    w_k += push_k / local_steps
    each round:   push_k += beta pull_k

The pulls sum to 0 under the Perron weights, so the pushes do, and the objective is untouched. The
push is in units of steps, not of gradients: that sum stays 0 whatever each agent's rate does.
"""

from ...parameters.layout import Chunk, Layout
from ..backends.operands import Push

# Rounding lets the sums of the gaps and of the pushes wander from 0, and each is added up again:
# left alone, the agents' mean would move as time^2.5. This keeps it below a hundredth of a step.
RECENTRE_EVERY = 512  # rounds


class Drift:
    """The push of each chunk. The recursion adds it, and its backend updates it."""

    def __init__(self, layout: Layout, beta: float, local_steps: int) -> None:
        self.beta, self.local_steps = beta, local_steps
        self.push = layout.zeros()

    def take_over(self, other: "Drift") -> None:
        self.push = [push.mul_(self.local_steps / other.local_steps) for push in other.push]

    @staticmethod
    def is_spread(chunk: Chunk) -> bool:
        """Whether each local step adds a share of the push. Half precision would round it away."""
        return not chunk.rounded

    def owed(self, chunk: Chunk, steps: int) -> Push:
        """The push, with the share of it that the `steps` before this round have not added."""
        given = min(steps, self.local_steps - 1) if self.is_spread(chunk) else 0
        return Push(self.push[chunk.index], 1 - given / self.local_steps, self.beta)

    def is_due(self, chunk: Chunk, round_: int) -> bool:
        """Whether to recentre the chunk now. Chunks do so in turn, so that no round takes long."""
        return (round_ - chunk.index * RECENTRE_EVERY // len(self.push)) % RECENTRE_EVERY == 0
