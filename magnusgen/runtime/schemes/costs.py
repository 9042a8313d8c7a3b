"""Rough times on one core, in nanoseconds. They are constants, so every choice made from them can be repeated."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..equations.algebra import Algebra
from ..jit.launch import LARGEST_DIM
from .step import Factor

Count = TypeVar("Count", float, np.ndarray)  # one, or one for each candidate


def gaussians(channels: int, modes: Count) -> Count:
    return channels * (6.0 + 0.7 * np.maximum(modes - 2, 0))


def weights(n_products: Count) -> Count:
    return 0.08 * n_products


def dense_step(x0: np.ndarray, n_terms: Count, n_brackets: int = 0) -> Count:
    """Assembling Y, and applying its exponential."""
    (dim, columns), is_complex = x0.shape, x0.dtype.kind == "c"
    products = min(5 * dim, 25 * columns) + columns + 2 * n_brackets * dim
    if dim in (2, 3):  # by a closed form
        return 1.0 + 0.04 * dim**2 * (10 * dim + n_terms + 3 * dim * n_brackets) * (1 + 2 * is_complex)
    return 5.0 + 0.05 * dim**2 * (products * (1 + 3 * is_complex) + (25 + n_terms) * (1 + is_complex))


def dense_factors(x0: np.ndarray, factors: Sequence[Factor]) -> float:
    """A step of several factors. One that is not exponentiated takes a single product with the state."""
    (dim, columns), is_complex = x0.shape, x0.dtype.kind == "c"

    def plain(n_terms: int) -> float:
        return 1.0 + 0.05 * dim**2 * (columns * (1 + 3 * is_complex) + (2 + n_terms) * (1 + is_complex))

    return sum(dense_step(x0, len(f.terms)) if f.is_exponential else plain(len(f.terms)) for f in factors)


def sparse_step(x0: np.ndarray, n_terms: int) -> float:
    return 15.0 * x0.size * (1 + n_terms) * (1 + (x0.dtype.kind == "c"))


def own_letters(dim: int, in_kernel: bool, algebra: Algebra) -> float:
    """Evaluating the coefficients for one path."""
    return 100 if in_kernel else 300 + 30 * dim**2 * (not algebra.fills_in)


def shared_letters(n_letters: int, n_functions: int, algebra: Algebra) -> float:
    """Evaluating coefficients that change, once for all paths."""
    return (5e3 * n_functions + (3e5 if algebra.fills_in else 200)) * n_letters


def product(x0: np.ndarray) -> float:
    """One product of two dense matrices within a stack, in NumPy."""
    return 60 + 0.06 * len(x0) ** 3 * (1 + 3 * (x0.dtype.kind == "c"))


def fits_lanes(x0: np.ndarray, algebra: Algebra) -> bool:
    """Whether a kernel keeps a path in each lane. It then pays to merge weights, and to compile formulas in W."""
    return not algebra.fills_in and max(x0.shape) <= LARGEST_DIM
