"""One agent's place in the graph of those who are present: neighbours, weights and zeta."""

import logging
import warnings
from collections.abc import Sequence

from .. import theory
from ..compression import Compressor
from ..errors import GraphSplitError
from ..options import Options
from ..topology import Topology, make_topology
from ..topology.spec import is_family

logger = logging.getLogger(__name__)

_RISKY_GAIN = 0.9


def is_uniform(topology: Topology) -> bool:
    """Whether it is complete, with equal weights."""
    return bool(abs(topology.matrix * topology.size - 1).max() < 1e-6)


def check_graph(options: Options, topology: Topology) -> None:
    if options.is_staggered and not is_uniform(topology):
        raise ValueError(
            'parts and delay need topology="complete". On another graph, use local_steps and '
            "overlap."
        )


def graph_among(members: Sequence[int], full: Topology, options: Options) -> Topology:
    if len(members) == full.size:
        return full
    if is_family(options.topology):
        return make_topology(options.topology, len(members), options.seed)
    try:
        return full.restricted_to(members)
    except ValueError as error:
        lost = sorted(set(range(full.size)) - set(members))
        raise GraphSplitError(
            f"Without agents {lost} the graph is split, so training cannot go on. "
            f"{str(error).partition('. ')[0]}. Resume from a checkpoint with all agents, or use "
            "a named family, which is rebuilt for any number."
        ) from None


class Neighbours:
    """Agents keep their ids when others leave; `topology` numbers the members from 0."""

    def __init__(
        self,
        agent: int,
        members: Sequence[int],
        topology: Topology,
        compressors: Sequence[Compressor],
        entries: int,
        options: Options,
        least_lag: int = 0,
    ) -> None:
        self._lag = max(options.lag, least_lag)
        self.agent, self.topology, self.options = agent, topology, options
        self._position = position = members.index(agent)
        self._omegas = [compressors[member].typical_omega(entries) for member in members]
        self.omegas = dict(zip(members, self._omegas, strict=True))
        self.senders = [members[k] for k in topology.in_neighbours(position)]
        self.receivers = [members[k] for k in topology.out_neighbours(position)]
        #: Column k of A - I, by agent.
        self.shares = dict(zip(members, topology.matrix[:, position].tolist(), strict=True))
        self.shares[agent] -= 1
        self._gain: float | None = None
        self._warned = False
        self.rates = options.rates(topology, self._omegas)

    @property
    def averages_exactly(self) -> bool:
        """Whether, but for noise, the agents take the mean of each step, now or when it arrives."""
        variant = self.options.variant
        in_full = not variant.has_images or (variant.is_fresh and self.rates.zeta == 1)
        at_once = not variant.overlap and self.options.local_steps == 1
        return in_full and at_once and is_uniform(self.topology)

    @property
    def perron_weight(self) -> float:
        return float(self.topology.perron[self._position])

    @property
    def step_scale(self) -> float:
        """What makes this agent's data count as much as any other's."""
        if self.options.objective == "uniform" and not self.topology.is_doubly_stochastic:
            return 1 / (self.topology.size * self.perron_weight)
        return 1.0

    @property
    def horizon(self) -> int:
        """The rounds after which news from any agent has reached all."""
        return self.topology.diameter * (1 + self._lag)

    def report_objective(self) -> None:
        if self.options.objective == "perron" and not self.topology.is_doubly_stochastic:
            logger.warning(
                "This graph weighs the agents' data unequally: Perron weights run from %.3g to "
                '%.3g. For the plain mean, as in DDP, use objective="uniform".',
                self.topology.perron.min(),
                self.topology.perron.max(),
            )

    def warn_if_unstable(self, measured_omega: float | None = None) -> None:
        if self._warned:
            return
        zeta, beta = self.rates
        if self._gain is None:
            variant = self.options.variant._asdict()
            self._gain = theory.loop_gain(self.topology, self._omegas, zeta, beta=beta, **variant)
        assumed = self._omegas[self._position]
        omega = assumed if measured_omega is None else measured_omega
        gain = self._gain * (omega / assumed if assumed and omega else 1)
        if gain >= _RISKY_GAIN:
            self._warned = True
            automatic = "" if self.options.zeta == "auto" else ' (or use zeta="auto")'
            rates = f"zeta={zeta:g}, beta={beta:g}" if beta else f"zeta={zeta:g}"
            knobs = "beta or zeta" if beta else "zeta"
            warnings.warn(
                f"Training may diverge: with {rates} and a compression error omega of "
                f"{omega:.3g}, the loop gain is {gain:.2f}, and it must stay below 1. Lower "
                f"{knobs}{automatic}, or pick a compressor with more bits.",
                RuntimeWarning,
                stacklevel=2,
            )
