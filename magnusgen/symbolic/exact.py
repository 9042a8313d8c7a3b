"""An equation's coefficients as exact SymPy matrices."""

from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from .formulas import Covariation, independent


def is_explicit(coefficient: Any) -> bool:
    """Whether the coefficient is zero, a dense or sparse array, or a SymPy matrix."""
    return (
        coefficient is None or isinstance(coefficient, np.ndarray | sympy.MatrixBase) or hasattr(coefficient, "tocoo")
    )


def exact_matrices(sde: Any) -> list[Any]:
    """B, A₁, A₂, …. Offsets make a last column, so that the matrices act on (X, 1)."""
    offsets = sde.offsets()
    size = sde.dim + any(offset is not None for offset in offsets)
    matrices = []
    for coefficient, offset in zip([sde.drift, *sde.diffusion], offsets, strict=True):
        entries = _entries(coefficient)
        if offset is not None:
            entries.update({(i, sde.dim): _number(value) for i, value in enumerate(offset)})
        matrices.append(matrix_of(entries, size))
    return matrices


def exact_covariation(sde: Any) -> Covariation:
    if sde.correlation is None:
        return independent(sde.n_noises)
    # One triangle is read, since rounding can leave a computed correlation short of symmetric.
    below = {(j + 1, k + 1): Fraction(str(rho)) for (j, k), rho in np.ndenumerate(sde.correlation) if j > k and rho}
    return {**independent(sde.n_noises), **below, **{(k, j): rho for (j, k), rho in below.items()}}


def matrix_of(entries: dict[tuple[int, int], Any], size: int) -> Any:
    return sympy.ImmutableMatrix(sympy.SparseMatrix(size, size, entries))


def _entries(coefficient: Any) -> dict[tuple[int, int], Any]:
    if coefficient is None:
        return {}
    if isinstance(coefficient, sympy.MatrixBase):
        return {position: _without_floats(entry) for position, entry in coefficient.todok().items()}
    array = coefficient if isinstance(coefficient, np.ndarray) else coefficient.toarray()
    return {(int(i), int(j)): _number(array[i, j]) for i, j in np.argwhere(array)}


def _number(value: Any) -> Any:
    """A float is read as its shortest decimal form, so 0.1 is 1/10."""
    return sympy.Rational(str(value.real)) + sympy.I * sympy.Rational(str(value.imag))


def _without_floats(expr: Any) -> Any:
    return expr.xreplace({x: _number(float(x)) for x in expr.atoms(sympy.Float)})
