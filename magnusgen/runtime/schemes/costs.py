"""The time of a step's parts on one core, in nanoseconds: counts of operations times the entries of the cost table."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..base import cost_table
from ..equations.algebra import Algebra
from .step import Factor

Count = TypeVar("Count", float, np.ndarray)  # a single count, or an array with one for each candidate method


def gaussians(channels: int, modes: Count) -> Count:
    """Return the cost for a kernel to draw `modes` Gaussians for each of `channels` noises."""
    return channels * (cost_table.FIRST_GAUSSIANS + cost_table.FURTHER_GAUSSIAN * np.maximum(modes - 2, 0))


def weights(n_products: Count) -> Count:
    """Return the cost of the polynomials that turn a step's Gaussians into the weights of its terms."""
    return cost_table.WEIGHT_PRODUCT * n_products


def dense_step(x0: np.ndarray, n_terms: Count, n_brackets: int = 0) -> Count:
    """Return the cost of summing `n_terms` matrices to Y and applying exp(Y), for one path.

    `n_brackets` counts the commutators that the path must form for itself.
    """
    (dim, columns), is_complex = x0.shape, x0.dtype.kind == "c"
    if dim in (2, 3):  # by a closed form
        passes = (10 * dim + n_terms + 3 * dim * n_brackets) * (1 + 2 * is_complex)
        return cost_table.SHORT_FACTOR + cost_table.CLOSED_FORM_MULTIPLY_ADD * dim**2 * passes
    products = min(5 * dim, 25 * columns) + columns + 2 * n_brackets * dim
    passes = products * (1 + 3 * is_complex) + (25 + n_terms) * (1 + is_complex)
    return cost_table.SERIES_FACTOR + cost_table.KERNEL_MULTIPLY_ADD * dim**2 * passes


def dense_factors(x0: np.ndarray, factors: Sequence[Factor]) -> float:
    """Return the cost of a step of several factors. One that is not exponentiated takes a single product."""
    (dim, columns), is_complex = x0.shape, x0.dtype.kind == "c"

    def plain(n_terms: int) -> float:
        passes = columns * (1 + 3 * is_complex) + (2 + n_terms) * (1 + is_complex)
        return cost_table.SHORT_FACTOR + cost_table.KERNEL_MULTIPLY_ADD * dim**2 * passes

    return sum(dense_step(x0, len(f.terms)) if f.is_exponential else plain(len(f.terms)) for f in factors)


def sparse_step(x0: np.ndarray, n_terms: int) -> float:
    """Return the cost of applying the exponential of a sum of `n_terms` sparse matrices to one path's state."""
    return cost_table.SPARSE_ENTRY * x0.size * (1 + n_terms) * (1 + (x0.dtype.kind == "c"))


def own_letters(dim: int, in_kernel: bool, algebra: Algebra) -> float:
    """Return the cost of evaluating the coefficients for one path and step."""
    if in_kernel:
        return cost_table.KERNEL_COEFFICIENTS
    return cost_table.PATH_COEFFICIENTS + algebra.path_entry_cost * dim**2


def shared_letters(n_letters: int, n_functions: int, algebra: Algebra) -> float:
    """Return the cost of evaluating the coefficients for one step, once for all paths."""
    return (cost_table.FUNCTION_CALL * n_functions + algebra.letter_cost) * n_letters


def product(x0: np.ndarray) -> float:
    """Return the cost of one product of two dense matrices within a stack, in NumPy."""
    return cost_table.NUMPY_PRODUCT + cost_table.NUMPY_MULTIPLY_ADD * len(x0) ** 3 * (1 + 3 * (x0.dtype.kind == "c"))


def fits_lanes(x0: np.ndarray, algebra: Algebra) -> bool:
    """Return whether a kernel keeps a path in each vector lane. It then pays to merge weights and compile formulas."""
    return max(x0.shape) <= algebra.lane_dim
