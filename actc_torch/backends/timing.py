"""What a round costs on a device, against a copy of the parameters."""

import time
from collections.abc import Callable

import torch

from ..compression import make_compressor
from ..parameters.layout import Layout
from ..recursions import make_passes
from ..recursions.actc import ACTC
from .messages import Message


def round_and_copy(device: torch.device, spec: str, entries: int) -> tuple[float, float]:
    """Seconds, with three in-neighbours and without the wire."""
    values = torch.linspace(-1, 1, entries, dtype=torch.float32, device=device)
    layout, codec, other = Layout([values]), make_compressor(spec), torch.empty_like(values)
    passes = make_passes(ACTC(layout, 0.5, 1.0, None), [codec])
    messages = {
        chunk: Message(codec, 1, torch.empty(codec.nbytes(chunk.size), dtype=torch.uint8), 0.1)
        for chunk in layout.chunks
    }

    def run_round() -> None:
        for pending in [passes.compress(chunk, message) for chunk, message in messages.items()]:
            pending.finish()
        for chunk, message in messages.items():
            passes.combine(chunk, [message] * 4)

    def fastest(work: Callable[[], object]) -> float:
        times = []
        for _ in range(3):
            start = time.perf_counter()
            work()
            values[0].item()  # waits for the device
            times.append(time.perf_counter() - start)
        return min(times)

    return fastest(run_round), fastest(lambda: other.copy_(values))
