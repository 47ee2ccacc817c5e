"""Serial numba kernels: arrays in, arrays out."""
