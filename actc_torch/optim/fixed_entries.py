"""Entries that the loop puts back after every step, such as pruned weights or frozen rows.

Under DDP they are exact. Here quantization noise and the outer step reach them in the shared model
and in a residual, where the loop cannot put them back. So a common model takes them from the
agent's own weights.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..cluster.copying import digest
from ..parameters.kinds import local
from .agent.communicator import ACTCCommunicator
from .first_agent import from_the_first

_WHAT = "comparing the weights that the loop holds fixed"
_PRUNED = 0.01  # the share of zeros that is no accident, after a single edit


class Fixed(NamedTuple):
    """The fixed entries of one tensor, on the CPU."""

    zeros: Tensor  # a mask
    others: Tensor | None  # their values, and NaN elsewhere


@dataclass
class _Watch:
    """A tensor that the loop edits by habit. It is compared at ever longer intervals."""

    due: int  # the step
    interval: int = 1
    values: Tensor | None = None  # of the entries that have been equal every time; NaN elsewhere


class FixedEntries:
    """Finds them in an agent's tensors, which it names by position."""

    def __init__(self) -> None:
        self._tensors: Sequence[Tensor] = ()
        self._watches: dict[int, _Watch] = {}
        self._edits, self._steps = Counter[int](), 0

    def begin_step(
        self, tensors: Sequence[Tensor], rewritten: Collection[int], changed: Collection[int]
    ) -> None:
        """The last two are as in `LoadDetector`."""
        if tensors is not self._tensors:
            pairs = enumerate(zip(tensors, self._tensors, strict=False))
            same = {k for k, (new, old) in pairs if new is old}
            self._watches = {k: each for k, each in self._watches.items() if k in same}
            self._tensors, self._edits = tensors, Counter()
        self._steps += 1
        self._edits.update(changed)
        for position in (*rewritten, *(k for k in changed if self._edits[k] > 1)):
            self._watches.setdefault(position, _Watch(self._steps))
        for position, watch in self._watches.items():
            if self._steps >= watch.due:
                self._compare(watch, _on_host(tensors[position]))

    def _compare(self, watch: _Watch, now: Tensor) -> None:
        if watch.values is None or watch.values.shape != now.shape:
            watch.values, watch.due = now.clone(), self._steps + 1
        else:
            watch.values = _unchanged(watch.values, now)  # if none is left, it tries again later
            watch.due, watch.interval = self._steps + watch.interval, 2 * watch.interval

    def find(self, tensors: Sequence[Tensor], written: Collection[int]) -> dict[int, Fixed]:
        """In the agent's own weights. Zeros also count in those `written` since the last step."""
        found = {}
        for position, tensor in enumerate(tensors):
            is_known = position < len(self._tensors) and self._tensors[position] is tensor
            watch = self._watches.get(position) if is_known else None
            if watch or position in written:
                now, values = _on_host(tensor), watch.values if watch else None
                is_alike = values is not None and values.shape == now.shape
                fixed = Fixed(now == 0, _unchanged(values, now) if is_alike else None)
                least = 0 if watch else _PRUNED * now.numel()
                if fixed.others is not None or fixed.zeros.count_nonzero() > least:
                    found[position] = fixed
        return found


def _on_host(tensor: Tensor) -> Tensor:
    return local(tensor).detach().cpu()


def _unchanged(values: Tensor | None, now: Tensor) -> Tensor | None:
    """Zeros need no record."""
    if values is None or not (is_equal := (values == now) & (now != 0)).any():
        return None
    return now.masked_fill(~is_equal, math.nan)


def agreed(agent: ACTCCommunicator, own: dict[int, Fixed]) -> dict[int, Fixed]:
    """Collective: the first agent's zeros, and the other values where all agents have the same."""
    sums = {str(k): [None if t is None else digest(t) for t in each] for k, each in own.items()}
    reports, found = list(agent.gather(sums, _WHAT).values()), {}
    for key, (zeros_sum, others_sum) in reports[0].items():
        nothing = torch.zeros(local(agent.tensors[int(key)]).shape, dtype=torch.bool, device="cpu")
        zeros, others = own.get(int(key), Fixed(nothing, None))
        theirs = [report.get(key, [None, None]) for report in reports]
        if any(each[0] != zeros_sum for each in theirs):
            zeros = from_the_first(agent, zeros)
        found[int(key)] = Fixed(zeros, others if all(e[1] == others_sum for e in theirs) else None)
    return found


@torch.no_grad()
def put_back(tensors: Sequence[Tensor], fixed: dict[int, Fixed]) -> None:
    for position, (zeros, others) in fixed.items():
        values = _on_host(tensors[position]).masked_fill(zeros, 0)
        local(tensors[position]).copy_(
            values if others is None else values.where(others.isnan(), others)
        )
