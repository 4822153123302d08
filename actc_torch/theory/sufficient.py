"""The paper's sufficient condition on zeta for stability (its Theorem 2)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..topology import Topology

_MAX_CONDITION = 1e6
_MAX_GENERAL_SIZE = 512


class PaperBound(NamedTuple):
    """The paper's upper bound on zeta, and the graph constant gamma(A) that it depends on.

    `zeta` and `gamma` are None where they cannot be computed, and `note` says why.
    """

    zeta: float | None
    gamma: float | None
    note: str = ""


def block_sum(a: float, length: int) -> float:
    """sum_{j < L} (L - j) a^j. The paper's closed form has + where this has -."""
    return (a ** (length + 1) - 1) / (a - 1) ** 2 - (length + 1) / (a - 1)


def gamma(blocks: Iterable[tuple[complex, int]]) -> float:
    """gamma(A) from the (eigenvalue, size) of each Jordan block but that of eigenvalue 1."""
    magnitudes = [(abs(value), length) for value, length in blocks]
    second = max((magnitude for magnitude, _ in magnitudes), default=0.0)
    total = 0.0
    for magnitude, length in magnitudes:
        ratio = second / (second - magnitude**2) if second else 1.0
        total += ratio * block_sum(2 * ratio / (1 - second), length)
    return total


def paper_bound(topology: Topology, omega: ArrayLike) -> PaperBound:
    """zeta < 1 / (16 Delta gamma(A)): safe, but far below the exact limit of `max_zeta`.

    Delta depends on how the eigenvectors are scaled, which the paper leaves open. Here each has the
    length of the first one, the vector of ones.
    """
    size, matrix = topology.size, topology.matrix
    omegas = np.broadcast_to(np.asarray(omega, dtype=np.float64), size)
    if topology.is_circulant:  # the eigenvectors are the Fourier basis
        values, delta = topology.eigenvalues[1:], omegas.max() / size
    elif np.allclose(matrix, matrix.T, rtol=0, atol=1e-14):
        values, vectors = np.linalg.eigh(matrix)
        values, delta = values[:-1], (vectors[:, :-1].T ** 2 * omegas).max()
    elif size > _MAX_GENERAL_SIZE:
        return PaperBound(
            None, None, f"not computed for such graphs above {_MAX_GENERAL_SIZE} agents"
        )
    else:
        values, vectors = np.linalg.eig(matrix.T)
        if np.linalg.cond(vectors) > _MAX_CONDITION:
            note = "the matrix is too close to defective for its Jordan form to be computed"
            return PaperBound(None, None, note)
        others = np.argsort(abs(values - 1))[1:]
        largest = (abs(np.linalg.inv(vectors)[others]) ** 2 * omegas).max()
        values, delta = values[others], np.linalg.norm(vectors, 2) ** 2 * largest
    total = gamma((value, 1) for value in values)
    return PaperBound(float(1 / max(16 * delta * total, 1)), float(total))
