"""Building a combination matrix from the edges, or the rounded weights, that a file lists."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .families import MAX_AGENTS
from .weights import TOLERANCE, assign_weights

logger = logging.getLogger(__name__)

Graph = tuple[np.ndarray, Sequence[str] | None]  # the arguments of Topology


class Edge(NamedTuple):
    """One edge as a file gives it: sender, receiver, optional weight, and place in the file."""

    source: str
    target: str
    weight: float | None
    where: str  # such as "line 7", for messages
    is_two_way: bool = False  # by the file's own word


class TooLargeError(ValueError):
    """A graph file has more agents or entries than this package reads."""


def check_size(agents: int) -> None:
    if agents > MAX_AGENTS:
        raise TooLargeError(f"It has {agents} agents or more, and the limit is {MAX_AGENTS}.")


def from_edges(
    edges: Sequence[Edge],
    agents: Sequence[str] = (),
    directed: bool = True,
    is_ordered: bool = False,
) -> Graph:
    """Build the combination matrix and the agents' names from a list of edges.

    Edges without weights get the uniform rule. Numbered agents are ranked by number. Named agents
    are ranked in natural order, except that with `is_ordered` those in `agents` come first, in the
    order given.
    """
    names = _ranked({*agents, *(e.source for e in edges), *(e.target for e in edges)}, edges)
    if is_ordered and not _are_numbers(names):
        names = list(dict.fromkeys([*agents, *names]))
    rank = {name: index for index, name in enumerate(names)}
    weighted = any(edge.weight is not None for edge in edges)
    matrix = np.zeros((len(names), len(names)))
    seen: dict[tuple[int, int], Edge] = {}
    for edge in edges:
        weight = _weight_of(edge) if weighted else 1.0
        forward = rank[edge.source], rank[edge.target]
        for pair in [forward] if directed else [forward, forward[::-1]]:
            if seen.setdefault(pair, edge).weight != edge.weight:
                raise ValueError(
                    f"{edge.where} repeats the edge of {seen[pair].where} with another weight. "
                    "Keep one of them."
                )
            matrix[pair] = weight
    for edge in (edge for edge in edges if edge.is_two_way):
        if (back := (rank[edge.target], rank[edge.source])) not in seen:
            matrix[back] = matrix[back[::-1]]
    left = 1 - matrix.sum(0)
    if weighted and not matrix.diagonal().any() and left.min() > -TOLERANCE:
        np.fill_diagonal(matrix, left * (left > TOLERANCE))  # each agent keeps what is left
    return from_matrix(matrix, names)


def from_matrix(matrix: np.ndarray, names: Sequence[str] | None = None) -> Graph:
    """Read a matrix of 0 and 1 as adjacency, and any other as weights that may be rounded."""
    check_size(len(matrix))
    if np.isin(matrix, (0, 1)).all():
        return assign_weights(matrix != 0, "uniform"), names
    return _undo_rounding(matrix), names


def _weight_of(edge: Edge) -> float:
    if edge.weight is None:
        raise ValueError(f"{edge.where} has no weight, but others do. Give one to all or to none.")
    if not isinstance(edge.weight, int | float | np.number) or not 0 <= edge.weight <= 1:
        fault = "a negative weight" if str(edge.weight).startswith("-") else "the weight"
        raise ValueError(
            f"{edge.where} has {fault} {edge.weight!r}. A weight is the share, from 0 to 1, that "
            "the receiver gives to the sender. Leave weights out to have equal shares."
        )
    return float(edge.weight)


def _ranked(names: set[str], edges: Sequence[Edge]) -> list[str]:
    if not names:
        raise ValueError("It lists no agents.")
    check_size(len(names))
    ranked = sorted(names, key=natural_order)
    if _are_numbers(ranked):
        ranked.sort(key=int)
        first = 0 if int(ranked[0]) <= 0 else 1
        for expected, name in enumerate(ranked, first):
            if int(name) != expected:
                where = next((e.where for e in edges if name in e[:2]), "The list of agents")
                raise ValueError(
                    f"{where} has agent {name}, but no edge has agent {expected}. Number the "
                    "agents from 0 or 1 with no gaps, or give them names."
                )
    return ranked


def _are_numbers(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"-?\d+", name) for name in names)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that compares runs of digits as numbers, so that node2 comes before node10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _undo_rounding(matrix: np.ndarray) -> np.ndarray:
    """Restore 1/3 from 0.33. A matrix that rounding does not explain is left for validation."""
    miss = abs(matrix.sum(0) - 1)
    if not np.isfinite(matrix).all() or (miss <= 1e-12).all():
        return matrix
    decimals = next((d for d in range(2, 12) if np.allclose(matrix.round(d), matrix, 0, 1e-13)), 12)
    slack = 0.5 * 10.0**-decimals + 1e-12
    if (miss > np.minimum(slack * (matrix > 0).sum(0), 0.1)).any():
        return matrix
    logger.info("The weights were rounded to %d decimals; columns now sum to 1.", decimals)
    restored = matrix / matrix.sum(0)
    denominators = np.arange(2, 61)[:, None]
    for agent, column in enumerate(matrix.T):
        weights = column[column != 0]
        counts = (weights * denominators).round()
        close = (abs(counts / denominators - weights) <= slack).all(1)
        if (fits := np.flatnonzero(close & (counts.sum(1) == denominators[:, 0]))).size:
            restored[column != 0, agent] = counts[fits[0]] / denominators[fits[0]]
    return restored
