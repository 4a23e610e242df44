"""What kernels are written with: numba's decorators, vectors, calls by address, and the cache."""
