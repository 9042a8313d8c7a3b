"""The kinds of coefficient, and reading them from the user."""

import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from ..base import checks
from ..jit import bridge
from ..noise.coloured.processes import ColouredProcess
from .samples import PerPath, Value
from .samples import Sampled as Sampled

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_DENSE_ROWS = 24  # of a SymPy sparse matrix that is read as a dense one, since the fused kernel serves it

Expression: TypeAlias = Any  # of SymPy, which has no types and which the runtime never imports
Formula: TypeAlias = Any  # a SymPy matrix or a `SparseFormula`


@dataclass(frozen=True, eq=False, repr=False)
class SparseFormula:
    """The sum of diag(factor) @ matrix over `terms`.

    A factor is a SymPy expression in the `axes`, t, W and parameters.
    """

    terms: "tuple[tuple[Expression, csr_array], ...]"
    axes: Mapping[Expression, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """A formula together with the `values` of its parameters. `entries` are the SymPy expressions in it."""

    formula: Formula
    entries: tuple[Expression, ...]
    values: Mapping[str, Value]


Coefficient: TypeAlias = "np.ndarray | csr_array | Callable[[float], object] | Sampled | Bound | Formula | None"


def is_scipy(value: object) -> "TypeGuard[csr_array]":
    """Return whether this is one of SciPy's sparse matrices, without importing SciPy."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_symbolic(value: object) -> TypeGuard[Expression]:
    """Return whether this is a SymPy expression or matrix, without importing SymPy."""
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Basic | sympy.MatrixBase)


def is_function(value: object) -> TypeGuard[Callable[[float], object]]:
    return callable(value) and not is_symbolic(value) and not checks.is_qobj(value)


def read(name: str, value: object) -> Coefficient:
    """Check a user's coefficient and return its standard form.

    That is None, an array, a CSR array, a SymPy matrix, a function, a `Sampled` or a `SparseFormula`.
    """
    value = checks.on_host(value)
    if isinstance(value, Sampled):
        return value.as_matrices(name)
    if value is None or isinstance(value, SparseFormula | Bound):
        return value
    if isinstance(value, PerPath):
        raise TypeError(f"{name} cannot be a PerPath; write it with a symbol, and give that a PerPath in params")
    if isinstance(value, ColouredProcess):
        raise TypeError(f"{name} cannot be coloured noise; write it with a symbol, and give that the noise in params")
    if holds_symbols(value):
        if getattr(value, "rows", 0) > MOST_DENSE_ROWS and (found := bridge.formulas.read_terms(name, value)):
            _check_square(name, value.shape)
            return SparseFormula(found[0].matrices(found[1], value.shape))
        matrix = bridge.formulas.read_matrix(name, value)
        _check_square(name, matrix.shape)
        if not matrix.free_symbols:
            checks.array(name, matrix.tolist())
        return matrix
    return read_function(name, value) if is_function(value) else read_constant(name, value)


def read_function(name: str, function: Callable[[float], object]) -> Callable[[float], object]:
    """Return the function, after checking that it can be called with the time alone."""
    if hasattr(function, "dims"):
        raise TypeError(f"{name} cannot be a QobjEvo; for a QobjEvo H that reads no state, give lambda t: H(t)")
    if hasattr(function, "shape"):
        raise TypeError(f"{name} must be an array or a function of t, got a {type(function).__name__}; pass its matrix")
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        raise TypeError(f"{name} must be a function of the time alone, f(t), got {checks.show(function)}") from None
    except ValueError:  # a built-in function with no signature
        pass
    return function


def read_constant(name: str, value: object) -> "np.ndarray | csr_array":
    """Return a checked copy of a square matrix of numbers, as an array or a CSR array."""
    value = _sparse_if_large(checks.on_host(value))
    if is_scipy(value):
        _check_square(name, value.shape)
        matrix = sys.modules["scipy.sparse"].csr_array(value, copy=True)
        matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        checks.array(name, matrix.data)
        return matrix
    matrix = checks.array(name, value)
    matrix = matrix.reshape(1, 1) if matrix.ndim == 0 else matrix
    _check_square(name, matrix.shape)
    return matrix


def _sparse_if_large(value: Any) -> Any:
    """Return the SciPy matrix of a large Qobj that has one, and any other value as it is."""
    is_large = checks.is_qobj(value) and value.shape[0] > MOST_DENSE_ROWS
    return value.data.as_scipy() if is_large and hasattr(value.data, "as_scipy") else value


def read_returned(name: str, time: float, value: object, rows: int) -> "np.ndarray | csr_array":
    """Check the matrix that the function `name` returned at `time`, and return it as `read_constant` does."""
    name = f"{name}({time:g})"
    value = read_constant(name, value)
    if value.shape[0] != rows:
        raise ValueError(f"{name} must have shape ({rows}, {rows}), got {value.shape}")
    return value


def read_several(name: str, value: object) -> tuple[Coefficient, ...]:
    """Read one coefficient, or a list of them, and return one for each noise."""
    value = checks.on_host(value)
    if value is None:
        return ()
    if isinstance(value, list | tuple | np.ndarray) and _depth(value) in (1, 3):
        return tuple(read(f"{name}[{j}]", item) for j, item in enumerate(value))
    return (read(name, value),)


def formula(coefficient: Coefficient) -> Coefficient:
    """Return the coefficient without the values of its parameters."""
    return coefficient.formula if isinstance(coefficient, Bound) else coefficient


def size(coefficient: Coefficient) -> int | None:
    """Return the number of rows, or None if only calling a function would tell."""
    c = formula(coefficient)
    if isinstance(c, Sampled):
        return c.values.shape[-2]
    if isinstance(c, SparseFormula):
        return c.terms[0][1].shape[0]
    return c.shape[0] if c is not None and hasattr(c, "shape") else None


def expressions(coefficient: Coefficient) -> tuple[Expression, ...]:
    """Return the SymPy expressions in a coefficient."""
    c: Formula = coefficient
    if isinstance(c, Bound):
        return c.entries
    if isinstance(c, SparseFormula):
        return tuple(factor for factor, _ in c.terms)
    return tuple(c.flat()) if is_symbolic(c) else ()


def with_expressions(c: Formula, entries: tuple[Expression, ...]) -> Coefficient:
    """Return the formula with `entries` in the place of its `expressions`. A sparse one loses its terms that vanish."""
    if not isinstance(c, SparseFormula):
        return bridge.derivatives.with_entries(c, entries)
    terms = tuple((entry, matrix) for entry, (_, matrix) in zip(entries, c.terms) if entry != 0)
    return replace(c, terms=terms) if terms else None


def axes(coefficient: Coefficient) -> Mapping[Expression, np.ndarray]:
    """Return the value of each axis at every grid point, for a coefficient of an SPDE. Any other has none."""
    c = formula(coefficient)
    return c.axes if isinstance(c, SparseFormula) else {}


def parameters(coefficient: Coefficient) -> tuple[str, ...]:
    """Return the names of the symbols that still need values."""
    entries = () if isinstance(coefficient, Bound) else expressions(coefficient)
    return bridge.formulas.parameters(entries, tuple(axes(coefficient))) if entries else ()


def data(coefficient: Coefficient) -> list[Sampled | PerPath]:
    """Return the samples in time and the values for each path that a coefficient holds."""
    held = coefficient.values.values() if isinstance(coefficient, Bound) else [coefficient]
    return [value for value in held if isinstance(value, Sampled | PerPath)]


def of_paths(c: Coefficient, rows: slice | np.ndarray) -> Coefficient:
    """Return the coefficient for these paths alone."""
    if isinstance(c, Bound):
        cut = {name: v.of_paths(rows) for name, v in c.values.items() if isinstance(v, Sampled | PerPath)}
        return Bound(c.formula, c.entries, {**c.values, **cut})
    return c.of_paths(rows) if isinstance(c, Sampled) else c


def last_noise(name: str, coefficient: Coefficient, is_formal: bool = False) -> int:
    """Return the highest j for which the coefficient depends on W_j, or 0 if it depends on none.

    Matrix symbols and undefined functions of time are refused, unless the coefficient `is_formal`.
    """
    entries = expressions(coefficient)
    return bridge.formulas.last_noise(name, entries, is_formal) if entries else 0


def _depth(value: object) -> int:
    """Return the number of axes of nested lists, where a whole coefficient inside a list counts as two."""
    if isinstance(value, list | tuple):
        return 1 + max(map(_depth, value), default=0)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.ndim
    if isinstance(value, np.ndarray):
        return _depth(value.tolist())
    is_whole = isinstance(value, Sampled | SparseFormula | Bound | PerPath) or len(getattr(value, "shape", ())) == 2
    return 2 if is_whole or is_function(value) else 0


def holds_symbols(value: object) -> bool:
    if "sympy" not in sys.modules:
        return False
    if isinstance(value, np.ndarray):
        return value.dtype == object and holds_symbols(value.tolist())
    return any(map(holds_symbols, value)) if isinstance(value, list | tuple) else is_symbolic(value)


def _check_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix or a number, got shape {shape}")
