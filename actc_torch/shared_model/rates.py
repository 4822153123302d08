"""The rules for the rates of the shared-model recursion, from the agent count N and the cycle H.

An agent that steps alone at DDP's rate is too noisy, so its step is shortened by the factor `a`.
The owner's step gives the distance back: in all, a steady gradient moves the model

    gain = a * eta / (1 - mu)

times as far as it moves one agent at DDP's rate. The gain grows with N, because an agent's own
normalised step is shorter than DDP's. The mean of SGD's steps is DDP's own, so its gain is near 1:
more would diverge at DDP's best rate. The constants were fitted to simulated runs.

The outer momentum `mu` lets the model lag by a few cycles. That smooths a long run, but is a large
part of a short one. So `mu` warms up: it starts as low as the limit on `eta` allows at that gain.
"""

import math
from typing import NamedTuple

import torch

from .fragments import TensorShape

_AGENTS, _CYCLE = 4, 16  # at which the next three hold
_GAIN, _FORGETTING, _SHORT_STEP = 1.55, 0.25, 0.4  # the second is 1 - mu
# The gain with steps of full length, relative to that with shortened ones. The second is for Adam's
# vectors and embeddings.
_FULL_GAIN, _ADAPTIVE_GAIN = 1.1, 1.5
_LINEAR_GAIN, _LINEAR_STEP = 1.1, 0.55  # with SGD. Its gain holds on any number of agents.
GAIN_POWER, _FORGETTING_POWER, _SHORT_STEP_POWER = 0.35, -0.33, -0.1  # of the agent count
# The memory of Adam's first moment is at most this share of a cycle, or it would steer the agent by
# gradients from before the last move. Its decay stays above the second.
_FIRST_MEMORY, _LEAST_BETA = 0.15, 0.6
_LEAST_OTHER_BETA = 0.9  # the same for Lion, Adan and others
_LEAST_FORGETTING = 0.05  # of its second moment: a memory of over 20 steps has enough samples
_LEAST_MU = 0.4
_FEW_STEPS = 4  # in a shorter cycle, a large mu and the optimizer's own momentum oscillate together
# An outer step above this overshoots in the directions that a cycle of inner steps settles.
_MOST_ETA, _MOST_LINEAR_ETA, _MOST_PLAIN_ETA = 1.2, 1.0, 0.8
_MOST_LOOKUP_STEP = 1.4
_WARM_UP = 48  # cycles


class TensorKind(NamedTuple):
    """How the shared-model recursion treats one tensor."""

    shape: TensorShape
    device: torch.device
    #: Whether its inner step is shortened. It must then be a matrix.
    is_shortened: bool = False
    #: Whether it has decoupled weight decay, which the owner applies in place of the optimizer.
    owner_decays: bool = False
    #: Whether the owner weighs the agents by its second moment.
    has_moment: bool = False
    #: Whether its optimizer divides the step by the root of a second moment, as Adam does.
    is_adaptive: bool = False
    #: Whether it is a large embedding, of whose rows each agent may have used others.
    is_lookup: bool = False
    #: Whether it may share a fragment with other small matrices. States before version 3 had none.
    may_stack: bool = True
    #: Whether its step is a weighted sum of gradients, as SGD's is.
    is_linear: bool = False
    #: Whether the owner weighs the agents by their `GradientSizes`, for want of a second moment.
    needs_sizes: bool = False


class OuterRates(NamedTuple):
    """The factor on the inner step, the outer learning rate and the outer momentum."""

    a: float
    eta: float
    mu: float

    @property
    def gain(self) -> float:
        return self.a * self.eta / (1 - self.mu)


def outer_rates(kind: TensorKind, agents: int, cycle: int, steps: float = math.inf) -> OuterRates:
    """The rates after so many `steps` of the job. `a` is the same after any number."""
    if kind.is_lookup:  # the owner's weights hold its whole gain, which is at most the root of N
        eta = round(min(_MOST_LOOKUP_STEP / agents**0.5, 1), 4)
        return OuterRates(1.0, eta, round(1 - eta, 4))
    many, long = agents / _AGENTS, cycle / _CYCLE
    forgetting = _FORGETTING * many**_FORGETTING_POWER * long**0.25
    forgetting = min(forgetting * max(_FEW_STEPS / cycle, 1) ** 1.25, 1 - _LEAST_MU)
    gain = (_LINEAR_GAIN if kind.is_linear else _GAIN * many**GAIN_POWER) * max(long, 1) ** -0.25
    a, most = _SHORT_STEP * many**_SHORT_STEP_POWER, _MOST_ETA
    if kind.is_linear:  # nothing normalises its noise, which grows with N
        a, most = _LINEAR_STEP * many ** (-1 / 3), _MOST_LINEAR_ETA
    at_first = min(max(most * a / gain, forgetting), 1)
    forgetting += (at_first - forgetting) * (1 - min(steps / cycle / _WARM_UP, 1) ** 2)
    if kind.is_shortened:
        eta = min(gain * forgetting / a, most)
    else:
        gain *= _ADAPTIVE_GAIN if kind.is_adaptive and not kind.shape.is_matrix else _FULL_GAIN
        a, eta = 1.0, min(gain * forgetting, _MOST_PLAIN_ETA)
    # Rounded, because processors may differ in the last bit of a power.
    return OuterRates(round(a, 4), round(eta, 4), round(1 - forgetting, 4))


def most_first_decay(agents: int, cycle: int, is_adam: bool) -> float:
    """For an optimizer's first moment. A smaller part of the batch needs more smoothing."""
    memory = _FIRST_MEMORY * cycle * (agents / _AGENTS) ** 0.5
    return max(round(1 - 1 / memory, 4), _LEAST_BETA if is_adam else _LEAST_OTHER_BETA)


def second_decay(given: float, agents: int) -> float:
    """An agent sees one part in N of the batch, so a short memory grows with N."""
    forgetting = max(1 - given, _LEAST_FORGETTING) * _AGENTS / agents
    return max(given, round(1 - forgetting, 5))
