"""Fused Numba kernels for the CPU. They read and write the torch references' payloads.

The loops are written for LLVM's vectoriser: they run over slices from index 0, and cast after
each integer operation, because Numba would otherwise widen to 64 bits.

Numba's cache watches only the file of the function that is called from Python. After editing a
kernel that others call, delete this folder's __pycache__.
"""
