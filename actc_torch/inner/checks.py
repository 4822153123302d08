"""Recognising optimizers whose steps cannot be averaged, so that they can be refused."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from ..cluster.node.placement import Placement
from ..cluster.node.wrappers import ranks_of
from .traits import Traits

_USE_A_PLAIN_ONE = (
    "Such an optimizer counts on all ranks having the same gradient, and here they do not. Wrap "
    "its form for a single device, or limit its process group to one node."
)


def check_averageable(optimizer: Optimizer, placement: Placement) -> None:
    kind = type(optimizer).__name__
    if hasattr(optimizer, "fused_backward"):
        raise ValueError(f"{kind} updates in backward(), and never in step(). Use another.")
    if not dist.is_available():
        return
    groups = [value for value in vars(optimizer).values() if isinstance(value, dist.ProcessGroup)]
    if any(placement.spans_agents(ranks_of(group)) for group in groups):
        raise ValueError(f"{kind} divides its work among the agents. {_USE_A_PLAIN_ONE}")


def why_it_needs_iid_data(optimizer: Optimizer, traits: Iterable[Traits] = ()) -> str | None:
    """A reason if the optimizer is right only when the agents' data is alike, or else None."""
    kind = type(optimizer).__name__
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        return (
            f"{kind} searches the agent's own loss, so the agents would settle at the mean of "
            "their own minima, which is the common one only if their data is alike. Use an "
            "optimizer that steps along one gradient, such as AdamW or SGD."
        )
    is_d_adapted = {"d", "growth_rate"} <= optimizer.param_groups[0].keys()  # Prodigy is too
    if is_d_adapted or any(each.finds_its_rate for each in traits):
        return (
            f"{kind} works out its rate from the gradients, so each agent would find another, and "
            "on skewed data they diverge. Use an optimizer with a rate that you set, such as AdamW."
        )
    return None


def warn_of_synchronised_layers(model: nn.Module, placement: Placement) -> None:
    layers = [each for each in model.modules() if isinstance(each, nn.SyncBatchNorm)]
    if dist.is_initialized() and any(
        placement.spans_agents(ranks_of(m.process_group)) for m in layers
    ):
        warnings.warn(
            f"The model has {len(layers)} SyncBatchNorm layers, each of which waits for all agents "
            "twice in a step. Use plain BatchNorm, or give them the process group of one node.",
            RuntimeWarning,
            stacklevel=3,
        )


def count_collective_calls(group: dist.ProcessGroup | None = None) -> int:
    """A number that rises with each collective call on the group, or on the default one."""
    if not (dist.is_available() and dist.is_initialized()):
        return 0
    try:
        return (group or dist.group.WORLD)._get_sequence_number_for_group()  # type: ignore[union-attr]
    except RuntimeError:  # a backend that does not count
        return 0


class CollectiveDetector:
    """Catches an optimizer that makes collective calls in its step, as distributed Muon does.

    The collective calls of the user's closure do not count.
    """

    def __init__(self, optimizer: Optimizer, group: dist.ProcessGroup | None) -> None:
        self._kind, self._ignored = type(optimizer).__name__, 0
        self._groups = {None, group}

    def _count(self) -> int:
        return sum(map(count_collective_calls, self._groups))

    def ignoring(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        def run() -> Any:
            before = self._count()
            try:
                return closure()
            finally:
                self._ignored += self._count() - before

        return run

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        before = self._count() - self._ignored
        yield
        if self._count() - self._ignored > before:
            raise ValueError(f"{self._kind} communicates in its step. {_USE_A_PLAIN_ONE}")
