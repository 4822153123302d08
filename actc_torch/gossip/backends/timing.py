"""Timing a round's arithmetic on a device against a copy of the parameters, for `actc doctor`."""

import time
from collections.abc import Callable

import torch

from ...compression import make_compressor
from ...parameters.layout import Layout
from .messages import Message
from .operands import Step, Weights
from .selection import Backends


def round_and_copy(device: torch.device, spec: str, entries: int) -> tuple[float, float]:
    """The seconds of a round with three in-neighbours and no network, and those of a copy."""
    values = torch.linspace(-1, 1, entries, dtype=torch.float32, device=device)
    layout, codec, other = Layout([values]), make_compressor(spec), torch.empty_like(values)
    backends, work = Backends(layout, [codec]), []
    for chunk in layout.chunks:
        message = Message(codec, 1, torch.empty(codec.nbytes(chunk.size), dtype=torch.uint8), 0.1)
        weights = Weights(layout, chunk, chunk.zeros())
        work.append((backends.select(chunk, [message]), weights, chunk.zeros(), message))

    def run_round() -> None:
        encodings = [each.encode(Step(w, 2.0, gap), message) for each, w, gap, message in work]
        for encoding in encodings:
            encoding.finish()
        for backend, weights, gap, message in work:
            backend.combine(weights, [message] * 4, gap=gap, zeta=0.5)

    def fastest(call: Callable[[], object]) -> float:
        times = []
        for _ in range(3):
            start = time.perf_counter()
            call()
            values[0].item()  # waits for the device
            times.append(time.perf_counter() - start)
        return min(times)

    return fastest(run_round), fastest(lambda: other.copy_(values))
