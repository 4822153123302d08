"""When a method reaches the target. Each run has a schedule of its own length, which ends at 0."""

import math
from typing import NamedTuple

RUNG = 2**0.5  # the ratio between the lengths of two runs


class Finish(NamedTuple):
    steps: int
    seconds: float
    loss: float


def bracket(finish, steps, target, longest=math.inf):
    """Runs `finish` from `steps` up or down, until one run reaches the target and one does not.

    Returns them by length. It gives up before a run would have over `longest` steps.
    """
    runs = [finish(steps)]
    is_early = runs[0].loss <= target
    while (runs[-1].loss <= target) == is_early:
        length = round(steps * RUNG ** (len(runs) * (-1 if is_early else 1)))
        if not 1 <= length <= longest:
            break
        runs.append(finish(length))
    return sorted(runs)


def seconds_to(target, runs):
    """Interpolated on a logarithmic scale of time. None if no run has reached the target."""
    hit = next((k for k, run in enumerate(runs) if run.loss <= target), None)
    if not hit:
        return None if hit is None else runs[0].seconds
    before, after = runs[hit - 1 : hit + 1]
    share = (before.loss - target) / (before.loss - after.loss)
    return before.seconds * (after.seconds / before.seconds) ** share
