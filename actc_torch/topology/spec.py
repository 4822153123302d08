"""Resolving the `topology` option, which is a family's name, a path or a `Topology`."""

from os import PathLike
from pathlib import Path

from .families import FAMILIES
from .graph import Topology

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
