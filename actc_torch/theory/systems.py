"""Each recursion with no gradient, as a linear system:

    state' = F state + G noise,   compressor's input = H state

A quantity is held as its row of coefficients on (state, noise), so a recursion reads as its
equations. Those are in `recursions/`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Variant(NamedTuple):
    overlap: bool = False
    error_feedback: bool = False
    fresh_mixing: bool = False

    def rate(self, omega: ArrayLike) -> np.ndarray:
        """The share of a message that goes into its sender's image."""
        return np.asarray(fresh_rate(omega)) if self.fresh_mixing else feedback_rate(omega)


class System(NamedTuple):
    transition: np.ndarray  # F
    inputs: np.ndarray  # G
    outputs: np.ndarray  # H


def feedback_rate(omega: ArrayLike) -> np.ndarray:
    """The share of a message that error feedback trusts: the least-squares shrinkage of Q."""
    return 1 / (1 + np.asarray(omega, dtype=np.float64))


def fresh_rate(omega: ArrayLike) -> float:
    """The same with fresh mixing, for all agents. A slower image leaves zeta room to be near 1."""
    return 1 / (1 + 4 * float(np.max(omega)))


def linear_system(
    variant: Variant, mix: np.ndarray, drop: np.ndarray, rate: np.ndarray, zeta: float, beta: float
) -> System:
    """`mix` is C, or a batch of its eigenvalues as 1 x 1 matrices.

    `drop` takes out the agents' common value, which never settles and is no disagreement.
    """
    size, (overlap, feedback, fresh) = mix.shape[-1], variant
    delayed = overlap and (fresh or not feedback)
    count = 1 + feedback + delayed + bool(beta)
    *state, noise = (np.eye(size, (count + 1) * size, k * size) for k in range(count + 1))
    push = state.pop() if beta else 0 * noise
    late = state.pop() if delayed else 0 * noise

    if feedback:
        sent, gap = state  # x - h with the push in it, and C h
        message = sent + noise
        image_step = np.reshape(rate, (-1, 1)) * message
        new_gap = gap + mix @ image_step
        seen = gap + mix @ message if fresh else new_gap
        pull = zeta * (late if delayed else gap if overlap else seen)
        new_push = push + beta * pull
        rows = [sent - image_step + pull + new_push, new_gap - drop @ gap]
    else:
        (q,) = state
        seen = mix @ q
        sent = (late if delayed else seen) + push / zeta
        new_q = q + zeta * (sent + noise)
        new_push = push + beta * zeta * (seen if overlap else mix @ new_q) if beta else push
        rows = [new_q - drop @ q]
    rows += [seen] if delayed else []
    rows += [new_push - drop @ push] if beta else []

    whole = np.concatenate(np.broadcast_arrays(*rows), axis=-2)
    return System(whole[..., :-size], whole[..., -size:], sent[..., :-size])
