"""Graphs and their combination weights."""

from .families import FAMILIES
from .graph import Topology
from .spec import TopologySpec, make_topology

__all__ = ["FAMILIES", "Topology", "TopologySpec", "make_topology"]
