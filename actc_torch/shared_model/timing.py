"""Timing a turn's arithmetic on made-up values, so that a tuner can leave enough steps for it."""

import time

import torch

from .equations import OwnerBuffers, outer_step, quantize
from .messages import Codec
from .moments import ONE
from .plan import Plan

_FEWEST, _MOST = 2, 5  # repeats; the first one pays for loading the libraries
_ENOUGH = 0.1  # seconds


def time_work(plan: Plan) -> tuple[float, float]:
    """The seconds for each entry of a turn, and the further seconds for each that is owned."""
    by_size = sorted(plan.slots, key=lambda slot: slot.fragment.size)
    sizes = torch.tensor([slot.fragment.size for slot in by_size], device="cpu")
    slot = by_size[int((2 * sizes.cumsum(0) < sizes.sum()).sum())]  # it holds the median entry
    size, agents = slot.fragment.size, plan.ownership.agents
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(size, generator=generator, dtype=slot.dtype, device="cpu")
    codes = torch.full((agents, slot.means), ONE, dtype=torch.uint8, device="cpu")
    codec, owner = Codec(slot.compressor, size, slot.dtype, 0), OwnerBuffers(values, values, codes)
    timings: list[tuple[float, float]] = []
    while len(timings) < (_MOST if size * sum(map(sum, timings)) < _ENOUGH else _FEWEST):
        start = time.perf_counter()
        payload = quantize(values - values / 2, values, 0.5, codec).payload
        torch.sub(codec.decode(payload, values), values)
        middle = time.perf_counter()
        changes = [codec.decode(payload) for _ in range(agents)]
        move, _ = outer_step(slot, changes, [1 / agents] * agents, owner, values, 0.1, 0)
        quantize(move, values, 0.5, codec)
        timings.append(((middle - start) / size, (time.perf_counter() - middle) / size))
    return min(timings, key=sum)
