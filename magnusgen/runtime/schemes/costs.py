"""The time of a step's parts on one core, in nanoseconds: counts of operations times the entries of the cost table."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..base import cost_table
from ..equations.algebra import Algebra
from ..jit.launch import LARGEST_DIM
from .step import Factor

Count = TypeVar("Count", float, np.ndarray)  # one, or one for each candidate


def gaussians(channels: int, modes: Count) -> Count:
    """Drawing `modes` Gaussians for each of `channels` noises, in a kernel."""
    return channels * (cost_table.FIRST_GAUSSIANS + cost_table.FURTHER_GAUSSIAN * np.maximum(modes - 2, 0))


def weights(n_products: Count) -> Count:
    """Evaluating the polynomials that turn a step's Gaussians into the weights of its terms."""
    return cost_table.WEIGHT_PRODUCT * n_products


def dense_step(x0: np.ndarray, n_terms: Count, n_brackets: int = 0) -> Count:
    """Summing `n_terms` matrices to Y and applying exp(Y), for one path that forms `n_brackets` commutators itself."""
    (dim, columns), is_complex = x0.shape, x0.dtype.kind == "c"
    if dim in (2, 3):  # by a closed form
        passes = (10 * dim + n_terms + 3 * dim * n_brackets) * (1 + 2 * is_complex)
        return cost_table.SHORT_FACTOR + cost_table.CLOSED_FORM_MULTIPLY_ADD * dim**2 * passes
    products = min(5 * dim, 25 * columns) + columns + 2 * n_brackets * dim
    passes = products * (1 + 3 * is_complex) + (25 + n_terms) * (1 + is_complex)
    return cost_table.SERIES_FACTOR + cost_table.KERNEL_MULTIPLY_ADD * dim**2 * passes


def dense_factors(x0: np.ndarray, factors: Sequence[Factor]) -> float:
    """A step of several factors. One that is not exponentiated takes a single product with the state."""
    (dim, columns), is_complex = x0.shape, x0.dtype.kind == "c"

    def plain(n_terms: int) -> float:
        passes = columns * (1 + 3 * is_complex) + (2 + n_terms) * (1 + is_complex)
        return cost_table.SHORT_FACTOR + cost_table.KERNEL_MULTIPLY_ADD * dim**2 * passes

    return sum(dense_step(x0, len(f.terms)) if f.is_exponential else plain(len(f.terms)) for f in factors)


def sparse_step(x0: np.ndarray, n_terms: int) -> float:
    """Applying the exponential of a sum of `n_terms` sparse matrices to one path's state."""
    return cost_table.SPARSE_ENTRY * x0.size * (1 + n_terms) * (1 + (x0.dtype.kind == "c"))


def own_letters(dim: int, in_kernel: bool, algebra: Algebra) -> float:
    """Evaluating the coefficients for one path."""
    if in_kernel:
        return cost_table.KERNEL_COEFFICIENTS
    return cost_table.PATH_COEFFICIENTS + cost_table.PATH_COEFFICIENT_ENTRY * dim**2 * (not algebra.fills_in)


def shared_letters(n_letters: int, n_functions: int, algebra: Algebra) -> float:
    """Evaluating coefficients that change, once for all paths."""
    forming = cost_table.SPARSE_LETTER if algebra.fills_in else cost_table.DENSE_LETTER
    return (cost_table.FUNCTION_CALL * n_functions + forming) * n_letters


def product(x0: np.ndarray) -> float:
    """One product of two dense matrices within a stack, in NumPy."""
    return cost_table.NUMPY_PRODUCT + cost_table.NUMPY_MULTIPLY_ADD * len(x0) ** 3 * (1 + 3 * (x0.dtype.kind == "c"))


def fits_lanes(x0: np.ndarray, algebra: Algebra) -> bool:
    """Whether a kernel keeps a path in each lane. It then pays to merge weights, and to compile formulas in W."""
    return not algebra.fills_in and max(x0.shape) <= LARGEST_DIM
