"""What the numba kernels are written with: decorators, their cache, vectors and the FFT."""
