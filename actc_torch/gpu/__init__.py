"""What a round needs on a GPU: Triton kernels, and copies that do not hold up the host."""
