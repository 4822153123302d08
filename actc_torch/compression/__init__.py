"""Unbiased compressors, which turn a vector into a bit-packed payload and back.

`base.py` has the interface, and `spec.py` makes a compressor from a name such as "qsgd:4". The
compressors are in `qsgd.py`, `eden.py`, `half_eden.py`, `qsgd_l2.py`, `randk.py` and `identity.py`.
`logarithmic.py` is a separate, biased codec for an optimizer's second moments.

They share the constants in `geometry.py`, the bit packing in `packing.py` and the random numbers in
`randomness.py`. `tiled.py` chooses between plain torch and the Numba code in `kernels/`.
"""

from .base import Compressor
from .spec import CompressorSpec, make_compressor, per_agent

__all__ = ["Compressor", "CompressorSpec", "make_compressor", "per_agent"]
