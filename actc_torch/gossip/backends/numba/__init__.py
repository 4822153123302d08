"""The backend for float32 state on the CPU: fused kernels, compiled by Numba."""
