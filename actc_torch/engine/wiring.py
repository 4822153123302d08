"""One agent's place in the graph of those who are present: neighbours, weights and zeta."""

import logging
import warnings
from collections.abc import Sequence

from .. import theory
from ..compression import Compressor
from ..errors import GraphSplitError
from ..theory.stability import feedback_rate
from ..topology import Topology, make_topology
from ..topology.spec import is_family
from .options import Options
from .state import Rule

logger = logging.getLogger(__name__)

_RISKY_GAIN = 0.9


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


class Wiring:
    """Agents keep their ids when others leave; `topology` numbers the members from 0."""

    def __init__(
        self,
        agent: int,
        members: Sequence[int],
        topology: Topology,
        compressors: Sequence[Compressor],
        entries: int,
        options: Options,
    ) -> None:
        self.topology, self._options = topology, options
        self._position = position = members.index(agent)
        self._members = members
        self._omegas = [compressors[member].typical_omega(entries) for member in members]
        self._variant = {"overlap": options.overlap, "error_feedback": options.error_feedback}
        self.senders = [members[k] for k in topology.in_neighbours(position)]
        self.receivers = [members[k] for k in topology.out_neighbours(position)]
        #: Column k of A - I, by agent.
        self.shares = dict(zip(members, topology.matrix[:, position].tolist(), strict=True))
        self.shares[agent] -= 1
        self._gain: float | None = None
        self._warned = False
        if options.zeta == "auto":
            self.zeta = theory.auto_zeta(topology, self._omegas, **self._variant)
        else:
            self.zeta = float(options.zeta)

    def weight(self, agent: int) -> float:
        """What the decoded message of `agent` is multiplied by on its way into the gap."""
        return self.shares[agent] * self._rate(self._members.index(agent))

    def _rate(self, position: int) -> float:
        feedback = self._options.error_feedback
        return float(feedback_rate(self._omegas[position])) if feedback else self.zeta

    def rule(self) -> Rule:
        scale = 1.0
        if self._options.objective == "uniform" and not self.topology.is_doubly_stochastic:
            scale = 1 / (self.topology.size * float(self.topology.perron[self._position]))
        rate = self._rate(self._position)
        if self._options.error_feedback:
            return Rule(
                gap_weight=0.0, step_weight=1.0, gain=rate, pull=self.zeta, step_scale=scale
            )
        return Rule(gap_weight=1.0, step_weight=scale / self.zeta, gain=rate, pull=0.0)

    @property
    def horizon(self) -> int:
        """The rounds after which news from any agent has reached all."""
        return self.topology.diameter * (2 if self._options.overlap else 1)

    def report_objective(self) -> None:
        if self._options.objective == "perron" and not self.topology.is_doubly_stochastic:
            logger.warning(
                "This graph weighs the agents' data unequally: Perron weights run from %.3g to "
                '%.3g. For the plain mean, as in DDP, use objective="uniform".',
                self.topology.perron.min(),
                self.topology.perron.max(),
            )

    def warn_if_unstable(self, measured_omega: float | None = None) -> None:
        if self._warned:
            return
        if self._gain is None:
            self._gain = theory.loop_gain(self.topology, self._omegas, self.zeta, **self._variant)
        assumed = self._omegas[self._position]
        omega = assumed if measured_omega is None else measured_omega
        gain = self._gain * (omega / assumed if assumed and omega else 1)
        if gain >= _RISKY_GAIN:
            self._warned = True
            automatic = "" if self._options.zeta == "auto" else ' (or use zeta="auto")'
            warnings.warn(
                f"Training may diverge: with zeta={self.zeta:g} and a compression error omega of "
                f"{omega:.3g}, the loop gain is {gain:.2f}, and it must stay below 1. Lower "
                f"zeta{automatic}, or pick a compressor with more bits.",
                RuntimeWarning,
                stacklevel=2,
            )
