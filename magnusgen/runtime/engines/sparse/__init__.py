"""The engine for sparse matrices, and the layouts that its kernels read."""
