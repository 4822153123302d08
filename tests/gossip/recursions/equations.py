"""The paper's recursion and its forms with error feedback, written out in float64 NumPy."""

import itertools

import numpy as np

from actc_torch.compression.randomness import message_seed


def coding_with(compressor):
    """A `code` for `rounds`."""

    def code(inputs, round_):
        return compressor.roundtrip_rows(inputs, message_seed(0, np.arange(len(inputs)), round_))

    return code


def rounds(
    matrix, q, code, omega, zeta, gradient_step=lambda w: 0, scale=1, beta=0.0, local_steps=1,
    overlap=False, error_feedback=False, feedback_form="choco",
):  # fmt: skip
    """The agents' weights, a row each, at the start and after every round.

    They start from `q`. `code(inputs, round)` gives what their messages decode to.
    """
    form = feedback_form if error_feedback else None
    has_images = form in ("choco", "fresh")
    rate = {"choco": 1 / (1 + omega), "fresh": 1 / (1 + 4 * omega.max())}.get(form, zeta)
    w = q.copy() if has_images else matrix.T @ q
    estimate, push, residual = q, 0 * q, 0 * q
    for i in itertools.count(1):
        yield w
        adapted, previous, last_estimate = w, q, estimate
        for _ in range(local_steps):
            adapted = adapted + gradient_step(adapted) + push / local_steps / scale
        psi = w + scale * (adapted - w) / (1 if has_images else zeta)
        sent = code(psi - q + residual, i)
        if form == "residual":
            residual = residual + zeta * (psi - q - sent)
        q = q + rate * sent
        if has_images:
            estimate = previous + sent if form == "fresh" else q
            seen = last_estimate if overlap else estimate
            pull = zeta * (matrix.T @ seen - seen)
            w = psi + pull
        else:
            w = matrix.T @ previous + q - previous if overlap else matrix.T @ q
            pull = zeta * (w - q)
        push = push + beta * pull
