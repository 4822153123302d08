"""What this process makes of a fixed message. Agents compare it, since each must decode a message
as its sender does: other machine code or another byte order would let them drift apart unseen."""

import numpy as np
import torch

from ..compression import Compressor
from ..compression.geometry import TILE
from ..parameters.layout import Layout
from ..recursions.actc import ACTC
from ..recursions.passes import Passes
from .messages import Message

_ENTRIES = TILE + 300  # a whole tile, a whole block and a part of one
_SUMS = 4


@torch.inference_mode(False)
def decoding(compressor: Compressor) -> list[float]:
    """A few random sums of the values, in units of their length. Empty for a user's compressor,
    whose payload cannot be made up."""
    if not type(compressor).__module__.startswith("actc_torch."):
        return []
    random = np.random.RandomState(0)  # its stream is frozen
    codec = compressor.for_dtype(torch.float32)
    size = codec.nbytes(_ENTRIES)
    # Whichever of these bytes make up a float, it lies between 0.1 and 40 in size.
    payload = (random.randint(0x3E, 0x42, size) + 0x80 * random.randint(2, size=size)).astype("u1")
    values = torch.zeros(_ENTRIES, dtype=torch.float32, device="cpu")
    layout = Layout([values])
    message = Message(codec, 1, torch.from_numpy(payload), 1.0)
    Passes(ACTC(layout, 1.0, 1.0, None)).combine(layout.chunks[0], [message])
    decoded = values.numpy().astype(np.float64)
    length = float(np.sqrt(np.square(decoded).sum()))
    sums = (random.standard_normal((_SUMS, _ENTRIES)) * decoded).sum(1)
    return [float(np.log(length)), *(sums / length).tolist()]
