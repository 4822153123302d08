"""A solver for the discrete Lyapunov equation: the steady-state covariance of a linear system."""

import numpy as np

_MAX_DOUBLINGS = 48


def doublings(transition: np.ndarray, tolerance: float = 1e-7) -> list[np.ndarray] | None:
    """Return F, F^2, F^4, ... until they vanish, or None if they never do. F may be a batch."""
    powers = [transition]
    for _ in range(_MAX_DOUBLINGS):
        largest = abs(powers[-1]).sum(-1).max()
        if not largest < 1e8:
            return None
        if largest**2 < tolerance:
            return powers[:-1] or powers
        square = powers[-1] @ powers[-1]
        square[abs(square) < 1e-16] = 0  # subnormals would slow every later product
        powers.append(square)
    return None


def solve_lyapunov(powers: list[np.ndarray], noise: np.ndarray) -> np.ndarray:
    """Solve X = F X F^H + noise by Smith's doubling, given `powers = doublings(F)`.

    The method needs no basis of eigenvectors, which the matrices of directed graphs often lack.
    """
    for power in powers:
        noise = noise + power @ noise @ power.conj().swapaxes(-1, -2)
    return noise
