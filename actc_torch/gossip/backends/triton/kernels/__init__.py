"""The Triton kernels for CUDA GPUs. They read and write the same payloads as the CPU.

Buffers are passed as addresses, with 0 for one that is not in use, and every choice is a branch
that all threads take alike. Each kernel is therefore compiled once, whatever the options.
"""
