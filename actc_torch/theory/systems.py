"""Each training recursion, with its gradients set to zero, written as a linear system.

    state' = F state + G noise,   compressor's input = H state

A quantity is held as its row of coefficients on (state, noise), so the code of a recursion reads as
its equations. The equations themselves are in `gossip/recursions/`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

FEEDBACK_FORMS = ("choco", "fresh", "residual")


class Variant(NamedTuple):
    """The options that select a recursion: overlap, error feedback, and the feedback's form."""

    overlap: bool = False
    error_feedback: bool = False
    feedback_form: str = "choco"

    @property
    def has_images(self) -> bool:
        """Whether the parameters stay unquantized, and the neighbours follow an image of them."""
        return self.error_feedback and self.feedback_form != "residual"

    @property
    def is_fresh(self) -> bool:
        return self.feedback_form == "fresh"

    def rate(self, omega: ArrayLike) -> np.ndarray:
        """The share of a message that goes into its sender's image."""
        return np.asarray(fresh_rate(omega)) if self.is_fresh else feedback_rate(omega)

    def check(self) -> None:
        if self.feedback_form not in FEEDBACK_FORMS:
            raise ValueError(
                f"feedback_form must be one of {FEEDBACK_FORMS}, not {self.feedback_form!r}."
            )
        if self.feedback_form != "choco" and not self.error_feedback:
            raise ValueError("feedback_form is for error feedback. Turn on error_feedback too.")


class System(NamedTuple):
    """The matrices of state' = F state + G noise, with the compressor's input H state."""

    transition: np.ndarray  # F
    inputs: np.ndarray  # G
    outputs: np.ndarray  # H


def feedback_rate(omega: ArrayLike) -> np.ndarray:
    """The share of a message that error feedback trusts: the least-squares shrinkage of Q."""
    return 1 / (1 + np.asarray(omega, dtype=np.float64))


def fresh_rate(omega: ArrayLike) -> float:
    """The share of a message that fresh mixing adds to its sender's image, equal for all agents.

    It is smaller than `feedback_rate`, because a slower image lets zeta be near 1.
    """
    return 1 / (1 + 4 * float(np.max(omega)))


def linear_system(
    variant: Variant, mix: np.ndarray, drop: np.ndarray, rate: np.ndarray, zeta: float, beta: float
) -> System:
    """Build the linear system of the recursion that `variant` selects.

    `mix` is C = A.T - I, or a batch of its eigenvalues as 1 x 1 matrices. `drop` projects onto the
    agents' common value. That value is subtracted, because it never decays and is not disagreement.
    """
    size, overlap, fresh = mix.shape[-1], variant.overlap, variant.is_fresh
    delayed = overlap and (fresh or not variant.has_images)
    count = 1 + variant.error_feedback + delayed + bool(beta)
    *state, noise = (np.eye(size, (count + 1) * size, k * size) for k in range(count + 1))
    push = state.pop() if beta else 0 * noise
    late = state.pop() if delayed else 0 * noise

    if variant.has_images:
        sent, gap = state  # x - h with the push in it, and C h
        message = sent + noise
        image_step = np.reshape(rate, (-1, 1)) * message
        new_gap = gap + mix @ image_step
        seen = gap + mix @ message if fresh else new_gap
        pull = zeta * (late if delayed else gap if overlap else seen)
        new_push = push + beta * pull
        rows = [sent - image_step + pull + new_push, new_gap - drop @ gap]
    else:
        q, *residual = state
        seen = mix @ q
        sent = (late if delayed else seen) + push / zeta + sum(residual)
        new_q = q + zeta * (sent + noise)
        new_push = push + beta * zeta * (seen if overlap else mix @ new_q) if beta else push
        rows = [new_q - drop @ q, *((1 - zeta) * each - zeta * noise for each in residual)]
    rows += [seen] if delayed else []
    rows += [new_push - drop @ push] if beta else []

    whole = np.concatenate(np.broadcast_arrays(*rows), axis=-2)
    return System(whole[..., :-size], whole[..., -size:], sent[..., :-size])
