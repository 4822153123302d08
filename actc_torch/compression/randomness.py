"""Counter-based random numbers, which depend only on the seed, agent, round and position."""

from typing import Any

import torch
from torch import Tensor

MASK = 0xFFFFFFFF
WEYL = 0x9E3779B9
# The multipliers and shifts of MurmurHash3's finalizer (Austin Appleby, public domain).
MULTIPLIERS = (0x85EBCA6B, 0xC2B2AE35)


def _scramble(value: Any) -> Any:
    # Plain operators, so that it serves ints, int64 arrays and int64 tensors alike.
    value = value & MASK
    value = ((value ^ (value >> 16)) * MULTIPLIERS[0]) & MASK
    value = ((value ^ (value >> 13)) * MULTIPLIERS[1]) & MASK
    return value ^ (value >> 16)


def message_seed(seed: Any, agent: Any, round_: Any, chunk: int = 0) -> Any:
    """The 32-bit seed of one message. Integer arrays broadcast."""
    key = _scramble(seed + WEYL)
    for part in (agent, round_, chunk):
        key = _scramble(key + part + WEYL)
    return key


def random_words(seed: int, n: int, device: torch.device | None = None) -> Tensor:
    """`n` uniform 32-bit words, held in int64."""
    return _scramble(torch.arange(n, device=device) * WEYL + _scramble(seed))
