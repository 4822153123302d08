"""The uniform, Metropolis and Hastings rules, which assign weights to a graph's edges.

`edges[l, k]` is true when agent l sends to agent k.
"""

import numpy as np
from numpy.typing import ArrayLike

RULES = ("uniform", "metropolis", "hastings")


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
