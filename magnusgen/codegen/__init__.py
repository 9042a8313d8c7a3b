"""From the expansion to kernel IR, and from that to Numba and CUDA text."""
