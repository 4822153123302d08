"""Numba kernels that run the compressors on the CPU, with the same payloads as plain torch.

`qsgd.py` and `eden.py` quantize one tile of 8,192 entries, the latter with `rotation.py`.
`tiles.py` places a tile in a payload, and `vectors.py` loops over a vector's tiles.
`blocks.py` and `trellis.py` code blocks of consecutive entries, with `transposing.py` and
`viterbi.py`. `logarithmic.py` and `qsgd_l2.py` stand alone. All build on `primitives.py` and
`lanes.py`, and `caching.py` keeps their compiled code on disk.

The loops are written for LLVM's vectoriser: they run over slices from index 0, and cast after
each integer operation, because Numba would otherwise widen to 64 bits.
"""
