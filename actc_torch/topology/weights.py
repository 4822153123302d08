"""Assigning weights to a graph's edges, and checking a combination matrix.

The rules are uniform, Metropolis and Hastings. `edges[l, k]` is true when agent l sends to agent k.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

RULES = ("uniform", "metropolis", "hastings")
TOLERANCE = 1e-6  # loose enough for weights that were stored as float32


def assign_weights(edges: np.ndarray, rule: str, perron: ArrayLike | None = None) -> np.ndarray:
    if rule not in RULES:
        raise ValueError(f"Unknown weight rule {rule!r}. Use one of: {', '.join(RULES)}.")
    if (rule == "hastings") != (perron is not None):
        raise ValueError('rule="hastings" and a target perron= go together; give both or neither.')
    edges = edges | np.eye(len(edges), dtype=bool)
    if rule == "uniform":
        return edges / edges.sum(0)
    if (edges != edges.T).any():
        sender, receiver = np.argwhere(edges & ~edges.T)[0]
        raise ValueError(
            f"The {rule} rule needs an undirected graph, but agent {sender} sends to agent "
            f'{receiver} and not back. Use rule="uniform".'
        )
    target = np.ones(len(edges)) if perron is None else np.asarray(perron, dtype=np.float64)
    if target.shape != (len(edges),) or not (np.isfinite(target) & (target > 0)).all():
        raise ValueError(f"The target Perron vector needs {len(edges)} positive entries.")
    return _hastings(edges, target)


def _hastings(edges: np.ndarray, perron: np.ndarray) -> np.ndarray:
    """A[l, k] = (1 / pi_k) / max(n_k / pi_k, n_l / pi_l). Equal pi gives the Metropolis rule."""
    load = edges.sum(0) / perron
    matrix = edges / perron / np.maximum(load[:, None], load)
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, 1 - matrix.sum(0))
    return matrix


# ---- valid weights, strong connectivity and a self-loop


def square_matrix(values: ArrayLike) -> np.ndarray:
    try:
        matrix = np.asarray(values)
        if matrix.dtype.kind not in "biufO":
            raise TypeError(matrix.dtype)
        matrix = matrix.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError("A topology needs an N x N table of real numbers.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"A topology needs a square N x N matrix, not shape {matrix.shape}.")
    return matrix


def check_weights(matrix: np.ndarray, names: Sequence[str]) -> None:
    for bad, fault in ((~np.isfinite(matrix), "not finite"), (matrix < 0, "negative")):
        if bad.any():
            sender, receiver = np.argwhere(bad)[0]
            raise ValueError(
                f"The weight from agent {names[sender]} to agent {names[receiver]} is {fault} "
                f"({matrix[sender, receiver]:g}). Weights lie between 0 and 1."
            )
    sums = matrix.sum(0)
    if (wrong := np.flatnonzero(abs(sums - 1) > TOLERANCE)).size:
        fix = "Divide each column by its sum."
        if np.allclose(matrix.sum(1), 1, rtol=0, atol=0.02):
            fix = "The rows do sum to 1, so the transpose is probably what you meant."
        raise ValueError(
            f"Column {names[wrong[0]]} sums to {sums[wrong[0]]:.8g}, not 1: it holds the weights "
            f"that agent {names[wrong[0]]} gives to what it receives. {fix}"
        )


def check_graph(edges: np.ndarray, names: Sequence[str]) -> None:
    for oriented, outward in ((edges, True), (edges.T, False)):
        if (unreached := np.flatnonzero(~_reached_from_first(oriented))).size:
            source, target = (0, unreached[0]) if outward else (unreached[0], 0)
            raise ValueError(
                f"The graph is not strongly connected: agent {names[source]} cannot reach agent "
                f"{names[target]}. Add an edge on the way; a two-way link needs an edge each way."
            )
    if not edges.diagonal().any():
        raise ValueError(
            "No agent has a self-loop, so values could circle for ever without agreeing. "
            "Give at least one agent some weight on itself."
        )


def _reached_from_first(edges: np.ndarray) -> np.ndarray:
    reached = frontier = np.arange(len(edges)) == 0
    while frontier.any():
        frontier = edges[frontier].any(0) & ~reached
        reached = reached | frontier
    return reached
