"""Kernels for small dense matrices, with one path in each vector lane."""
