"""The constants that one agent's equations take from the graph and the compressors."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..topology import Topology
from .rates import Rates


@dataclass(frozen=True)
class Mixing:
    """All that a recursion or a correction knows of the other agents."""

    agent: int
    #: The graph among the agents that are present, which it numbers from 0.
    topology: Topology
    #: For each agent that is present, the relative error of its compressor.
    omegas: Mapping[int, float]
    rates: Rates
    #: The factor on this agent's step that makes its data count as much as any other's.
    step_scale: float
    #: Whether, but for noise, the agents take the mean of each step, now or when it arrives.
    averages_exactly: bool
