"""An equation's coefficients as exact SymPy matrices."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import TypeAlias

import numpy as np
import sympy
from scipy import sparse

from .formulas import Covariation, independent

Explicit: TypeAlias = np.ndarray | sparse.sparray | sympy.MatrixBase | None
Entries = dict[tuple[int, int], sympy.Expr]


def is_explicit(coefficient: object) -> bool:
    """Whether the coefficient is zero, a dense or sparse array, or a SymPy matrix."""
    return isinstance(coefficient, np.ndarray | sympy.MatrixBase | None) or sparse.issparse(coefficient)


def exact_matrices(
    dim: int, coefficients: Sequence[Explicit], offsets: Sequence[Explicit]
) -> list[sympy.ImmutableMatrix]:
    """Return B, A₁, A₂, … with exact entries. Offsets become a last column, so that the matrices act on (X, 1)."""
    size = dim + any(offset is not None for offset in offsets)
    matrices = []
    for coefficient, offset in zip(coefficients, offsets, strict=True):
        column = {(i, dim): value for (i, _), value in _entries(offset).items()}
        matrices.append(matrix_of(_entries(coefficient) | column, size))
    return matrices


def exact_covariation(n_noises: int, correlation: np.ndarray | None) -> Covariation:
    if correlation is None:
        return independent(n_noises)
    # One triangle is read, since rounding can leave a computed correlation short of symmetric.
    below = {(j + 1, k + 1): Fraction(str(rho)) for (j, k), rho in np.ndenumerate(correlation) if j > k and rho}
    return {**independent(n_noises), **below, **{(k, j): rho for (j, k), rho in below.items()}}


def sum_of_scaled(
    terms: Iterable[tuple[sympy.Expr, sparse.sparray]], axes: Mapping[sympy.Symbol, np.ndarray]
) -> sympy.SparseMatrix:
    """Σ diag(factor) @ matrix, as `discretize` gives it. Row i of a factor has the ith value of each axis."""
    entries: Entries = {}
    for factor, matrix in terms:
        for (i, j), value in _entries(matrix).items():
            point = {axis: _number(values[i]) for axis, values in axes.items()}
            entries[i, j] = entries.get((i, j), 0) + value * factor.xreplace(point)
    return sympy.SparseMatrix(*matrix.shape, entries)


def matrix_of(entries: Entries, size: int) -> sympy.ImmutableMatrix:
    return sympy.ImmutableMatrix(sympy.SparseMatrix(size, size, entries))


def _entries(coefficient: Explicit) -> Entries:
    if coefficient is None:
        return {}
    if isinstance(coefficient, sympy.MatrixBase):
        return {position: _without_floats(entry) for position, entry in coefficient.todok().items()}
    array = coefficient if isinstance(coefficient, np.ndarray) else coefficient.toarray()
    array = array.reshape(len(array), -1)  # a vector is a column
    return {(int(i), int(j)): _number(array[i, j]) for i, j in np.argwhere(array)}


def _number(value: complex) -> sympy.Expr:
    """A float is read as its shortest decimal form, so 0.1 is 1/10."""
    return sympy.Rational(str(value.real)) + sympy.I * sympy.Rational(str(value.imag))


def _without_floats(expr: sympy.Expr) -> sympy.Expr:
    return expr.xreplace({x: _number(float(x)) for x in expr.atoms(sympy.Float)})
