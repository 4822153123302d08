"""The simulated network, which gives an algorithm its gradients, compression and averaging."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..compression import CompressorSpec, per_agent
from ..compression.randomness import message_seed
from ..topology import Topology

StepSize = ArrayLike | Callable[[int], ArrayLike]


class Diverged(Exception):
    """A simulated run has diverged: its iterates are too large to send or to be of use."""


class Network:
    """The graph, compressors, step sizes and current gradient of all simulated agents and runs.

    The compressors of run r make the same random draws as real agents would with `seed + r`.
    """

    gradient: Callable[[np.ndarray], np.ndarray]

    def __init__(
        self, topology: Topology, start: np.ndarray, mu: StepSize, spec: CompressorSpec, seed: int
    ) -> None:
        self.topology, self.start, self.iteration = topology, start, 0
        runs, agents, self.dimension = start.shape
        self.compressors = per_agent(spec, agents)
        self._mu, self._seeds = mu, seed + np.arange(runs)[:, None]
        self._groups: dict[str, list[int]] = {}
        for agent, compressor in enumerate(self.compressors):
            self._groups.setdefault(compressor.spec, []).append(agent)

    @property
    def mu(self) -> np.ndarray:
        mu = np.asarray(self._mu(self.iteration) if callable(self._mu) else self._mu, np.float64)
        if mu.shape not in ((), (self.topology.size,)) or not (mu >= 0).all():
            raise ValueError(f"mu must be one number >= 0, or {self.topology.size} of them.")
        return mu.reshape(-1, 1)

    def typical_omega(self) -> np.ndarray:
        return np.array([c.typical_omega(self.dimension) for c in self.compressors])

    def worst_omega(self) -> np.ndarray:
        return np.array([c.omega(self.dimension) for c in self.compressors])

    def combine(self, values: np.ndarray) -> np.ndarray:
        """Return A.T @ values: each agent's weighted average of its own and its neighbours'."""
        return self.topology.matrix.T @ values

    def compress(self, values: np.ndarray) -> np.ndarray:
        if not (values.min() > -1e38 and values.max() < 1e38):
            raise Diverged
        seeds = message_seed(self._seeds, np.arange(self.topology.size), self.iteration)
        decoded = np.empty_like(values)
        for agents in self._groups.values():
            chosen = slice(None) if len(self._groups) == 1 else agents
            rows = values[:, chosen].reshape(-1, self.dimension)
            rows = self.compressors[agents[0]].roundtrip_rows(rows, seeds[:, chosen].ravel())
            decoded[:, chosen] = rows.reshape(len(values), -1, self.dimension)
        return decoded
