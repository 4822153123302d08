"""Fused Numba kernels for the CPU. They read and write the torch references' payloads.

The loops are written for LLVM's vectoriser: they run over slices from index 0, and cast after
each integer operation, because Numba would otherwise widen to 64 bits.
"""
