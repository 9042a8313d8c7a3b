"""Rough times on one core, in nanoseconds. They are constants, so every choice made from them can be repeated."""

from typing import Any

import numpy as np


def gaussians(channels: Any, modes: Any) -> Any:
    return channels * (4.0 + 0.55 * np.maximum(modes - 2, 0))


def weights(n_products: Any) -> Any:
    return 0.12 * n_products


def dense_step(x0: np.ndarray, n_terms: Any, n_brackets: int = 0) -> Any:
    """Assembling Y, and applying its exponential."""
    (dim, columns), is_complex = x0.shape, x0.dtype.kind == "c"
    products = min(5 * dim, 25 * columns) + columns + 2 * n_brackets * dim
    if dim == 2:  # by a closed form
        return 3.0 + 0.05 * (60 + 4 * n_terms + 24 * n_brackets) * (1 + 2 * is_complex)
    return 5.0 + 0.05 * dim**2 * (products * (1 + 3 * is_complex) + (25 + n_terms) * (1 + is_complex))


def sparse_step(x0: np.ndarray, n_terms: int) -> float:
    return 15.0 * x0.size * (1 + n_terms) * (1 + (x0.dtype.kind == "c"))
