"""The arithmetic of a round: in plain torch, in Numba and in Triton."""
