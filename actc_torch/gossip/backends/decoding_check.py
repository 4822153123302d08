"""Decoding a test vector, which is a fixed payload, with the backend that rounds will use.

Agents compare the result at the start. Each must decode a message as its sender does: other
machine code or another byte order would let them drift apart unseen.
"""

import numpy as np
import torch

from ...compression import Compressor
from ...compression.geometry import TILE
from ...parameters.layout import Layout
from .fused import is_fused
from .messages import Message
from .operands import Weights
from .selection import Backends

_ENTRIES = TILE + 300  # a whole tile, a whole block and a part of one
_SUMS = 4
_known: dict[tuple[str, bool, torch.device], list[float]] = {}


def decode_test_vector(compressor: Compressor, device: torch.device) -> list[float]:
    """The logarithm of the decoded values' length, and a few random sums in units of that length.

    It is empty for a user's compressor, whose payload cannot be made up.
    """
    if not type(compressor).__module__.startswith("actc_torch."):
        return []
    if (key := (compressor.spec, is_fused(compressor), device)) not in _known:
        _known[key] = _decode(compressor, device)
    return _known[key]


@torch.inference_mode(False)
def _decode(compressor: Compressor, device: torch.device) -> list[float]:
    random = np.random.RandomState(0)  # its stream is frozen
    codec = compressor.for_dtype(torch.float32)
    size = codec.nbytes(_ENTRIES)
    # Whichever of these bytes make up a float, it lies between 0.1 and 40 in size.
    payload = (random.randint(0x3E, 0x42, size) + 0x80 * random.randint(2, size=size)).astype("u1")
    values = torch.zeros(_ENTRIES, dtype=torch.float32, device=device)
    layout = Layout([values], split=False)
    messages = [Message(codec, 1, torch.from_numpy(payload), 1.0)]
    (chunk,) = layout.chunks
    backend = Backends(layout, [codec]).select(chunk, messages)
    backend.combine(Weights(layout, chunk, chunk.zeros()), messages, gap=chunk.zeros(), zeta=1.0)
    decoded = values.cpu().numpy().astype(np.float64)
    length = float(np.sqrt(np.square(decoded).sum()))
    sums = (random.standard_normal((_SUMS, _ENTRIES)) * decoded).sum(1)
    return [float(np.log(length)), *(sums / length).tolist()]
