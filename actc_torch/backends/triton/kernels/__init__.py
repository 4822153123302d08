"""The Triton twins of `compression.kernels`, with the same payloads.

Buffers are passed as addresses, with 0 for one that is not in use, and every choice is a branch
that all threads take alike. Each kernel is therefore compiled once, whatever the options.
"""
