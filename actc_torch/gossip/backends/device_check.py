"""Trying a compressor in plain torch on the user's device, against the same on the CPU.

Backends such as Apple's MPS have had operations that return wrong values without an error.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...compression import Compressor
from ...compression.geometry import TILE
from ...compression.tiled import TiledCompressor
from ...errors import ACTCError

_ENTRIES, _SEED = TILE + 300, 2**32 - 5  # a whole tile, a whole block and a part of one
_ROUNDING = 1e-4  # of the values' length, in decoding
_TIPPED = 0.1  # likewise in encoding, where rounding may tip a few entries to their other level


def _in_plain_torch(codec: Compressor) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    if isinstance(codec, TiledCompressor):  # on the CPU it would compile its kernels
        return codec.encode_reference, codec.decode_reference
    return codec.encode, codec.decode


def check_on_device(compressor: Compressor, device: torch.device) -> None:
    """Raise unless the device reads and writes the CPU's messages. A user's own is not tried."""
    if not type(compressor).__module__.startswith("actc_torch."):
        return
    codec, generator = compressor.for_dtype(torch.float32), torch.Generator().manual_seed(0)
    encode, decode = _in_plain_torch(codec)
    values = torch.randn(_ENTRIES, generator=generator, dtype=torch.float32, device="cpu")
    payload = encode(values, _SEED)
    expected = decode(payload, _ENTRIES, _SEED)
    found = {
        "decodes": (decode(payload.to(device), _ENTRIES, _SEED).cpu(), _ROUNDING),
        "encodes": (decode(encode(values.to(device), _SEED).cpu(), _ENTRIES, _SEED), _TIPPED),
    }
    for verb, (actual, tolerance) in found.items():
        if not (actual - expected).norm() <= tolerance * expected.norm():
            raise ACTCError(
                f"{device} {verb} {compressor.spec} wrongly, so training would go astray. Upgrade "
                "torch, or give cycle=4: the shared model does its compression on the CPU."
            )
