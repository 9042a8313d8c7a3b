"""The matrices of a problem file: inline, from files, as pulses in time, or as sums with factors."""

from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse

from ...runtime.equations.coefficients import SparseFormula
from ...runtime.equations.samples import Sampled
from ..data import shapes
from ..data.readings import Array
from ..text import shorten
from . import values
from .formulas import is_number, to_sympy
from .keys import checked_table
from .scope import Scope

if TYPE_CHECKING:
    import sympy

Matrix: TypeAlias = "Array | sympy.Matrix | Sampled | SparseFormula"


def matrix(value: object, scope: Scope, key: str) -> Matrix:
    """Read one coefficient of a `LinearSDE`. A file may instead hold an array (q, d, d) of them."""
    if file := scope.file(value):
        return scope.read(file, partial(shapes.as_matrices, matlab=file.from_matlab), [key], columns=2).array
    if isinstance(value, dict):
        return _sum(value, scope, key) if "sum" in value else _pulses(value, scope, key)
    array = values.inline(value, scope)
    if array.size == 1:
        array = array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"a matrix is square, as in [[1, 2], [3, 4]], but this has the shape {array.shape}")
    return values.symbolic(array)


def matrices(value: object, scope: Scope, key: str) -> list[Matrix]:
    """Read one matrix, or a list with one for each noise, and return a list."""
    if isinstance(value, list) and not any(map(_is_row, value)):
        return [matrix(item, scope, key) for item in value]
    found = matrix(value, scope, key)
    return list(found) if isinstance(found, np.ndarray) and found.ndim == 3 else [found]


def size(given: list[Matrix]) -> int | None:
    """Return the number of rows of the first matrix, or None if the list is empty."""
    if not given:
        return None
    first = given[0].terms[0][1] if isinstance(given[0], SparseFormula) else given[0]
    return (first.values if isinstance(first, Sampled) else first).shape[-1]


def _is_row(value: object) -> bool:
    return isinstance(value, list) and not any(isinstance(entry, list) for entry in value)


def _pulses(table: dict[str, object], scope: Scope, key: str) -> Sampled:
    """Read a table { t, values } as a matrix that is constant between the times."""
    table = checked_table(table, required=("t", "values"))
    t, file = values.times(table["t"], scope, "t"), scope.file(table["values"])
    fit = partial(shapes.as_pulses, t=t, matlab=bool(file and file.from_matlab))
    return Sampled(t, values.constant(table["values"], scope, fit, "values", key, columns=2))


def _sum(table: dict[str, object], scope: Scope, key: str) -> Matrix:
    """Read a sum of constant matrices, each times a formula. So a matrix from a file can depend on a parameter."""
    terms = checked_table(table, required=("sum",))["sum"]
    if not isinstance(terms, list) or not terms or not all(isinstance(term, dict) for term in terms):
        raise ValueError(f'sum must list terms such as {{ matrix = "B.csv", factor = "k" }}, got {shorten(terms)}')
    parts = [matrix(checked_table(term, ("matrix",), ("factor",))["matrix"], scope, key) for term in terms]
    arrays: list[Array] = [part for part in parts if isinstance(part, np.ndarray) or sparse.issparse(part)]
    if len(arrays) < len(parts) or any(array.shape != arrays[0].shape[-1:] * 2 for array in arrays):
        raise ValueError("the matrices of a sum must be constant and of one size")
    factors = [values.entry(term.get("factor", 1), scope) for term in terms]
    is_sparse = any(map(sparse.issparse, arrays))
    arrays = [sparse.csr_array(array) for array in arrays] if is_sparse else arrays
    if all(map(is_number, factors)):
        return sum(factor * array for factor, array in zip(factors, arrays))
    if is_sparse or len(arrays[0]) > shapes.MAX_DENSIFIED:
        return SparseFormula(tuple(zip(map(to_sympy, factors), map(sparse.csr_array, arrays))))
    first, *others = (to_sympy(f) * values.symbolic(array.astype(object)) for f, array in zip(factors, arrays))
    return sum(others, first)
