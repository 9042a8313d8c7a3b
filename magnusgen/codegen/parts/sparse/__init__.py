"""Kernels that apply the exponential of a sparse matrix to vectors by a Chebyshev series."""
