"""Communication graphs: which agents send to which, and how each weighs what it receives.

`graph.py` has the `Topology` class, and `spec.py` makes one from a name or a path. `families.py`
builds the named graphs, `weights.py` weighs their edges, `validation.py` checks the result, and
`drawing.py` plots it.

The other modules read graph files. `files.py` detects the format, and calls `tables.py` (CSV and
the like), `documents.py` (JSON), `arrays.py` (NumPy and SciPy) or `networks.py` (NetworkX). These
share the parsing in `cells.py`, `comments.py` and `attributes.py`, and the conversion to a matrix
in `edge_lists.py`. `limits.py` rejects oversized files early.
"""

from .families import FAMILIES
from .graph import Topology
from .spec import TopologySpec, make_topology

__all__ = ["FAMILIES", "Topology", "TopologySpec", "make_topology"]
