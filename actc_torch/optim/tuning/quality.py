"""The measured cost in quality of a number of bits, which `actc plan` reports."""

import math

import numpy as np

#: Bits per parameter and step on 4 agents, each with the share by which the loss ends above DDP's.
#: They are the results of `python -m experiments.budgets`, and a test holds them to those.
CURVE = ((0.025, 0.0565), (0.1, -0.0025), (0.4, -0.0216))
_AGENTS = 4
#: In one message of the whole model, the fewest bits per parameter and step that train well.
ENOUGH_BITS = 0.06
_TOLERANCE = 0.9  # a whole number of steps in a cycle leaves some of a budget unused


def messages_per_cycle(agents: int) -> float:
    """An agent sends what it does not own once, and what it owns to all others."""
    return 2 * (agents - 1) / agents


def loss_gap(bits: float, agents: int) -> float | None:
    """The gap of the measured run that has the same cycle.

    Below the measured bits it is None. It is never negative: one model promises no gain on another.
    """
    bits *= messages_per_cycle(_AGENTS) / messages_per_cycle(agents)
    measured, gaps = zip(*CURVE, strict=True)
    if bits < _TOLERANCE * measured[0]:
        return None
    return max(float(np.interp(math.log(bits), np.log(measured), gaps)), 0.0)
