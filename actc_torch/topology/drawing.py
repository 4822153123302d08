"""Drawing a communication graph with Matplotlib."""

from pathlib import Path
from typing import Any

import numpy as np

from .._utils.extras import require
from .graph import Topology

_DETAIL_LIMIT = 32  # agents; above it, arrows and names would be a blur
_EDGE_LIMIT = 20_000


def draw(topology: Topology, axes: Any = None) -> Any:
    """Draw the agents on a circle, sized by their Perron weights. Returns the figure."""
    if axes is None:
        figure = require("matplotlib.figure", "plot").Figure(figsize=(5, 5), layout="constrained")
        axes = figure.subplots()
    size = topology.size
    angles = np.pi / 2 - 2 * np.pi * np.arange(size) / size
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    edges = np.argwhere((topology.matrix > 0) & ~np.eye(size, dtype=bool))
    areas = min(600, 6000 / size) * topology.perron * size
    if size <= _DETAIL_LIMIT:
        for sender, receiver in edges:
            margin = np.sqrt(areas[receiver]) / 2 + 1
            arrow = {"arrowstyle": "-|>", "color": "0.4", "shrinkB": margin}
            axes.annotate("", points[receiver], points[sender], arrowprops=arrow, zorder=1)
        for name, point in zip(topology.names, points, strict=True):
            axes.text(*point, name, ha="center", va="center", zorder=3, parse_math=False)
    else:
        shown = points[np.random.default_rng(0).permutation(edges)[:_EDGE_LIMIT]]
        lines = require("matplotlib.collections", "plot").LineCollection
        axes.add_collection(lines(shown, color="0.4", linewidth=0.3, alpha=0.3))
    axes.scatter(*points.T, s=areas, color="lightsteelblue", edgecolor="steelblue", zorder=2)
    title = f"{topology.family or 'custom'}, {size} agents, gap {topology.spectral_gap:.2g}"
    axes.set(title=title, xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect="equal")
    axes.set_axis_off()
    return axes.figure


def save_drawing(topology: Topology, path: Path) -> None:
    """The same graph gives the same bytes, since the file has no date and no random ids."""
    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(path.suffix.lower())
    with require("matplotlib", "plot").rc_context({"svg.hashsalt": "actc"}):
        draw(topology).savefig(path, dpi=120, metadata=undated)
