"""The backend for float32 state on a CUDA GPU: fused kernels, compiled by Triton."""
