"""Communication graphs: which agents send to which, and how each weighs what it receives.

`graph.py` has the `Topology` class. `families.py` builds the named graphs, `weights.py` weighs and
checks their edges, and `drawing.py` plots them.

The other modules read graph files. `files.py` detects the format, and calls `tables.py` (CSV and
the like), `documents.py` (JSON) or `libraries.py` (NumPy, SciPy and NetworkX). These share the
parsing in `cells.py` and `attributes.py`, and the conversion to a matrix in `edge_lists.py`.
`limits.py` rejects oversized files early.
"""

from .families import FAMILIES
from .graph import Topology, TopologySpec, make_topology

__all__ = ["FAMILIES", "Topology", "TopologySpec", "make_topology"]
