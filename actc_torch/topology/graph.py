"""The `Topology` class, a validated graph with weights, and making one from a name or a path."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import files
from .edge_lists import Edge, from_edges
from .families import DIRECTED, FAMILIES, family_edges, resolve_family
from .weights import assign_weights, check_graph, check_weights, square_matrix

_IF_UNDIRECTED = (
    " If all its links are two-way, add --undirected, or read it with "
    "Topology.from_file(path, undirected=True)."
)


class Topology:
    """A communication graph: which agents send to which, and the weight of each edge.

    `matrix[l, k]` is the weight that agent k gives to what it receives from l. Columns sum to 1,
    every agent can reach every other, and at least one has a self-loop.

    >>> from actc_torch import Topology
    >>> Topology([[0.75, 0.5], [0.25, 0.5]]).perron.round(3)
    array([0.667, 0.333])
    >>> Topology.from_family("exponential", 8).out_neighbours(0)
    [1, 2, 4]
    """

    def __init__(self, matrix: ArrayLike, names: Sequence[object] | None = None) -> None:
        weights = square_matrix(matrix)
        self.names = tuple(map(str, range(len(weights)) if names is None else names))
        if len(self.names) != len(weights) or len(set(self.names)) != len(weights):
            raise ValueError(f"{len(weights)} agents need {len(weights)} distinct names.")
        check_weights(weights, self.names)
        check_graph(weights > 0, self.names)
        # A column that is off by 1e-7 would scale every step. One that is off by rounding alone
        # is left as it is, so that saving and reading a graph gives the same bits.
        sums = weights.sum(0)
        self.matrix: np.ndarray = weights / np.where(abs(sums - 1) > 1e-12, sums, 1)
        self.matrix.flags.writeable = False
        self.family: str | None = None

    @classmethod
    def from_family(
        cls,
        name: str,
        agents: int,
        *,
        rule: str | None = None,
        perron: ArrayLike | None = None,
        seed: int = 0,
    ) -> "Topology":
        """Build a named graph. `rule` defaults to uniform if it is directed, else Metropolis."""
        name = resolve_family(name, agents)
        if rule is None and perron is None:
            rule = "uniform" if name in DIRECTED else "metropolis"
        topology = cls.from_adjacency(family_edges(name, agents, seed), rule=rule, perron=perron)
        topology.family = name
        return topology

    @classmethod
    def from_adjacency(
        cls, adjacency: ArrayLike, *, rule: str | None = None, perron: ArrayLike | None = None
    ) -> "Topology":
        """Weigh the edges `adjacency[l, k] != 0`, with a self-loop added for every agent.

        `rule` is "uniform" (the default), "metropolis", or "hastings" with a target `perron`.
        """
        rule = rule or ("uniform" if perron is None else "hastings")
        return cls(assign_weights(square_matrix(adjacency) != 0, rule, perron))

    @classmethod
    def from_file(cls, path: str | PathLike[str], *, undirected: bool = False) -> "Topology":
        """Read a graph in any format of docs/graphs.md. `undirected` makes each edge two-way."""
        try:
            return cls(*files.read_graph(Path(path), undirected))
        except ValueError as error:
            may_be_undirected = "strongly connected" in str(error) and not undirected
            raise ValueError(f"{path}: {error}{_IF_UNDIRECTED * may_be_undirected}") from None

    @classmethod
    def from_networkx(cls, graph: Any, *, weight: str | None = "weight") -> "Topology":
        """Read a NetworkX graph as an edge list. `weight=None` ignores its edge weights."""
        if not hasattr(graph, "is_directed"):
            raise TypeError(f"Expected a NetworkX graph, not {type(graph).__name__}.")
        edges = [
            Edge(str(source), str(target), data.get(weight), f"edge {source}-{target}")
            for source, target, data in graph.edges(data=True)
        ]
        return cls(*from_edges(edges, [str(node) for node in graph], graph.is_directed()))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a .json, .csv, .tsv or .npy file that `from_file` reads back."""
        files.write_graph(Path(path), self.matrix, self.names)

    @property
    def size(self) -> int:
        return len(self.matrix)

    @cached_property
    def perron(self) -> np.ndarray:
        """The Perron vector pi, with A pi = pi and sum 1: how much each agent's data counts."""
        perron = np.full(self.size, 1 / self.size)
        if not self.is_doubly_stochastic:
            system = self.matrix - np.eye(self.size)
            system[-1] = 1
            perron = np.linalg.solve(system, np.eye(self.size)[-1])
        perron.flags.writeable = False
        return perron

    @cached_property
    def is_doubly_stochastic(self) -> bool:
        return bool(np.allclose(self.matrix.sum(1), 1, rtol=0, atol=1e-9))

    @cached_property
    def is_circulant(self) -> bool:
        shifted = np.roll(self.matrix, (1, 1), (0, 1))
        return bool(np.allclose(self.matrix, shifted, rtol=0, atol=1e-12))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """All eigenvalues of the combination matrix, with the eigenvalue 1 first."""
        if self.is_circulant:
            values = np.fft.fft(self.matrix[0])
        elif np.allclose(self.matrix, self.matrix.T, rtol=0, atol=1e-14):
            values = np.linalg.eigvalsh(self.matrix).astype(complex)
        else:
            values = np.linalg.eigvals(self.matrix).astype(complex)
        return values[np.argsort(abs(values - 1))]

    @property
    def spectral_gap(self) -> float:
        """1 - |second largest eigenvalue|: the share of disagreement that one round removes."""
        return 1 - float(abs(self.eigenvalues[1:]).max(initial=0))

    @cached_property
    def diameter(self) -> int:
        """The length in hops of the longest shortest path from one agent to another."""
        if self.matrix.all():  # every start asks, and SciPy is slow to import
            return min(self.size - 1, 1)
        from scipy.sparse.csgraph import shortest_path

        return int(shortest_path((self.matrix > 0).astype(float), unweighted=True).max())

    def in_neighbours(self, agent: int) -> list[int]:
        return [int(other) for other in np.flatnonzero(self.matrix[:, agent]) if other != agent]

    def out_neighbours(self, agent: int) -> list[int]:
        return [int(other) for other in np.flatnonzero(self.matrix[agent]) if other != agent]

    def restricted_to(self, agents: Sequence[int]) -> "Topology":
        """The graph among `agents` alone, with each column scaled back to sum 1."""
        matrix = self.matrix[np.ix_(agents, agents)]
        names = [self.names[agent] for agent in agents]
        if not matrix.diagonal().any():  # every agent that had a self-loop was removed
            matrix = matrix + np.eye(len(matrix))
        check_graph(matrix > 0, names)
        return Topology(matrix / matrix.sum(0), names)

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        return f"<{self.family or 'custom'} topology of {self.size} agents>"


TopologySpec = str | PathLike[str] | Topology


def is_family(spec: TopologySpec) -> bool:
    return isinstance(spec, str) and spec in ("auto", *FAMILIES)


def make_topology(spec: TopologySpec, agents: int | None = None, seed: int = 0) -> Topology:
    """Return the `Topology` that `spec` describes, and check its size against `agents` if given."""
    if isinstance(spec, Topology):
        topology = spec
    elif not isinstance(spec, str | PathLike):
        raise TypeError(
            f"A topology is a family's name, a path or a Topology, not {type(spec).__name__}. "
            "Wrap a matrix in Topology(matrix), and a graph in Topology.from_networkx(graph)."
        )
    elif is_family(spec):
        if agents is None:
            raise ValueError(f"The family {spec!r} needs an agent count.")
        topology = Topology.from_family(str(spec), agents, seed=seed)
    elif Path(spec).exists():
        topology = Topology.from_file(spec)
    else:
        raise ValueError(
            f"{str(spec)!r} is neither a file nor a family. The families are: auto, "
            f"{', '.join(FAMILIES)}."
        )
    if agents is not None and topology.size != agents:
        raise ValueError(
            f"The topology has {topology.size} agents but the run has {agents}. Launch "
            f"{topology.size} agents, or name a family, which fits any count."
        )
    return topology
