"""One agent's place in the graph of those who are present: its neighbours and their weights."""

import warnings
from collections.abc import Mapping

from .. import theory
from ..options import Options
from ..theory import Rates
from ..theory.mixing import Mixing
from ..topology import Topology

_RISKY_GAIN = 0.9


def is_uniform(topology: Topology) -> bool:
    """Whether the graph is complete, with equal weights."""
    return bool(abs(topology.matrix * topology.size - 1).max() < 1e-6)


def is_complete(topology: Topology) -> bool:
    """Whether every agent sends to every other, with any weights."""
    return all(len(topology.out_neighbours(k)) == topology.size - 1 for k in range(topology.size))


def _averages_exactly(options: Options, topology: Topology, rates: Rates) -> bool:
    variant = options.variant
    in_full = not variant.has_images or (variant.is_fresh and rates.zeta == 1)
    at_once = not variant.overlap and options.local_steps == 1
    return in_full and at_once and is_uniform(topology)


class Neighbours:
    """Whom one agent sends to and receives from, and with which weights.

    Agents keep their ranks when others leave. `omegas` has one entry for each member, in the order
    in which `topology` numbers them.
    """

    def __init__(
        self,
        agent: int,
        topology: Topology,
        omegas: Mapping[int, float],
        rates: Rates,
        options: Options,
    ) -> None:
        members = list(omegas)
        position = members.index(agent)
        self.senders = [members[k] for k in topology.in_neighbours(position)]
        self.receivers = [members[k] for k in topology.out_neighbours(position)]
        #: This agent's column of A - I, by sender.
        self.shares = dict(zip(members, topology.matrix[:, position].tolist(), strict=True))
        self.shares[agent] -= 1
        self.perron_weight = float(topology.perron[position])
        #: The rounds after which an announcement from any agent has reached all.
        self.horizon = topology.diameter * (1 + options.lag)
        is_scaled = options.objective == "uniform" and not topology.is_doubly_stochastic
        step_scale = 1 / (topology.size * self.perron_weight) if is_scaled else 1.0
        is_exact = _averages_exactly(options, topology, rates)
        self.mixing = Mixing(agent, topology, omegas, rates, step_scale, is_exact)
        self._options = options
        self._gain: float | None = None
        self._has_warned = False

    def warn_if_unstable(self, measured_omega: float | None = None) -> None:
        if self._has_warned:
            return
        (zeta, beta), topology, omegas = self.mixing.rates, self.mixing.topology, self.mixing.omegas
        if self._gain is None:
            variant = self._options.variant._asdict()
            self._gain = theory.loop_gain(topology, [*omegas.values()], zeta, beta=beta, **variant)
        assumed = omegas[self.mixing.agent]
        omega = assumed if measured_omega is None else measured_omega
        gain = self._gain * (omega / assumed if assumed and omega else 1)
        if gain >= _RISKY_GAIN:
            self._has_warned = True
            automatic = "" if self._options.zeta == "auto" else ' (or use zeta="auto")'
            rates = f"zeta={zeta:g}, beta={beta:g}" if beta else f"zeta={zeta:g}"
            to_lower = "beta or zeta" if beta else "zeta"
            warnings.warn(
                f"Training may diverge: with {rates} and a compression error omega of "
                f"{omega:.3g}, the loop gain is {gain:.2f}, and it must stay below 1. Lower "
                f"{to_lower}{automatic}, or pick a compressor with more bits.",
                RuntimeWarning,
                stacklevel=2,
            )
