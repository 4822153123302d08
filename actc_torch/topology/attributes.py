"""Finding which attribute of a graph file's edges holds their weights."""

from collections.abc import Mapping, Sequence
from typing import Any

from .cells import to_number

HEADINGS = {
    "source": ("source", "src", "from", "sender"),
    "target": ("target", "dst", "dest", "destination", "to", "receiver"),
    "weight": ("weight", "weights", "w", "share", "value"),
}
# Attributes whose names start with these describe the network link, and are never weights.
_LINK_PROPERTIES = ("latency", "delay", "rtt", "loss", "bandwidth", "dist", "length", "linkspeed")


def as_weight(value: Any) -> Any:
    if isinstance(value, str) and (number := to_number(value.strip())) is not None:
        return number
    return value


def lowered(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in attributes.items()}


def weights_among(attributes: Sequence[Mapping[Any, Any]]) -> list[Any]:
    """Return each edge's weight, or None for an edge that has none.

    Raises ValueError if no attribute is named as a weight, but one holds fractions from 0 to 1.
    Ignoring that attribute could silently give the wrong graph.
    """
    edges = list(map(lowered, attributes))
    keys = {key for edge in edges for key, value in edge.items() if value is not None}
    if name := next((name for name in HEADINGS["weight"] if name in keys), None):
        return [as_weight(edge.get(name)) for edge in edges]
    for key in sorted(keys - {*HEADINGS["source"], *HEADINGS["target"]}):
        values = [as_weight(edge[key]) for edge in edges if key in edge]
        are_shares = all(isinstance(value, int | float) and 0 <= value <= 1 for value in values)
        if (
            are_shares
            and any(value % 1 for value in values)
            and not key.startswith(_LINK_PROPERTIES)
        ):
            raise ValueError(
                f'The attribute {key!r} may hold weights. Call it "weight" if it does, and remove '
                "it if not."
            )
    return [None] * len(edges)
