"""Keeping the agents' common model in place from an evaluation until training goes on.

Under DDP, whatever runs between two steps sees one model: the evaluation, the checkpoint, and any
callback that swaps other weights in and out. A `with` block around each would break that.
"""

import contextlib
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..cluster.copying import digest
from ..inner.weight_copies import has_modes
from ..parameters.kinds import local
from .optimizer import ACTCOptimizer

Block = Callable[[Sequence[ACTCOptimizer]], contextlib.AbstractContextManager[None]]


class HeldModel:
    """A block that shows other weights, with no fixed end. An optimizer ends it when it must."""

    def __init__(self) -> None:
        self._stack = contextlib.ExitStack()
        self._optimizers: list[ACTCOptimizer] = []
        self._shown: list[tuple[Tensor, int]] = []  # each with its checksum

    def hold(self, optimizers: Sequence[ACTCOptimizer], block: Block) -> None:
        """Enter `block(optimizers)`, unless that is done, or the caller is in its own."""
        agents = [each.communicator for each in optimizers]
        is_inside = any(each.is_averaging or each.shows_shared_model for each in agents)
        if self._optimizers or is_inside or all(each.world_size == 1 for each in agents):
            return
        with torch.inference_mode(False):
            self._stack.enter_context(block(optimizers))
        self._optimizers = list(optimizers)
        for optimizer, agent in zip(optimizers, agents, strict=True):
            optimizer._tracker.release_held = self.release
            # A schedule-free optimizer's eval() rewrites every weight, which is no edit.
            if (agent.is_averaging or agent.shows_shared_model) and not has_modes(
                optimizer.optimizer
            ):
                trained = optimizer._tracker.selection.trained()
                self._shown += [(tensor, digest(local(tensor))) for tensor in trained]

    def release(self) -> None:
        """Put the agent's own weights back. A tensor that was edited meanwhile stays as edited."""
        if not self._optimizers:
            return
        for optimizer in self._optimizers:
            optimizer._tracker.release_held = None
        shown, self._shown, self._optimizers = self._shown, [], []
        with torch.inference_mode(False), torch.no_grad():
            edited = [t for t, checksum in shown if digest(local(t)) != checksum]
            values = [local(tensor).to("cpu", copy=True) for tensor in edited]
            self._stack.close()
            for tensor, kept in zip(edited, values, strict=True):
                local(tensor).copy_(kept)
