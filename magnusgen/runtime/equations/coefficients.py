"""The kinds of coefficient, and reading them from the user."""

import inspect
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base import checks
from ..jit.bridge import codegen


@dataclass(frozen=True, eq=False, repr=False)
class Sampled:
    """A coefficient that equals `values[k]` from `t[k]` until `t[k+1]`, and the last value from then on.

    `values` has shape (len(t), d, d), or (n_paths, len(t), d, d) for an adapted process simulated elsewhere.
    """

    t: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        t, values = checks.times("t", self.t, least=1), checks.array("values", self.values)
        given = values.shape
        if values.ndim == 1:
            values = values[:, None, None]
        if values.ndim not in (3, 4) or values.shape[-3:-1] != (len(t), values.shape[-1]) or not values.size:
            raise ValueError(f"values must have shape ({len(t)}, d, d) or (n_paths, {len(t)}, d, d), got {given}")
        object.__setattr__(self, "t", t)
        object.__setattr__(self, "values", values)

    @property
    def n_paths(self) -> int | None:
        return len(self.values) if self.values.ndim == 4 else None

    def __repr__(self) -> str:
        return f"Sampled({len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}, values {self.values.shape})"


@dataclass(frozen=True, eq=False, repr=False)
class SparseFormula:
    """Σ diag(factor) @ matrix over `terms`. A factor is a SymPy expression in the `axes`, t and W."""

    terms: tuple[tuple[Any, Any], ...]
    axes: Mapping[Any, np.ndarray] = field(default_factory=dict)


def is_scipy(value: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_symbolic(value: Any) -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Basic | sympy.MatrixBase)


def is_function(value: Any) -> bool:
    return callable(value) and not is_symbolic(value)


def read(name: str, value: Any) -> Any:
    """The standard form: None, array, CSR array, SymPy matrix, function, Sampled or SparseFormula."""
    value = checks.on_host(value)
    if value is None or isinstance(value, Sampled | SparseFormula):
        return value
    if _holds_symbols(value):
        matrix = codegen("formulas").read_matrix(name, value)
        _check_square(name, matrix.shape)
        if not matrix.free_symbols:
            checks.array(name, matrix.tolist())
        return matrix
    if hasattr(value, "shape") and callable(value):
        raise TypeError(f"{name} must be an array or a function of t, got a {type(value).__name__}; pass its matrix")
    return _read_function(name, value) if callable(value) else read_constant(name, value)


def _read_function(name: str, function: Any) -> Any:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        raise TypeError(f"{name} must be a function of the time alone, f(t), got {checks.show(function)}") from None
    except ValueError:  # a built-in function with no signature
        pass
    return function


def read_constant(name: str, value: Any) -> Any:
    value = checks.on_host(value)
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


def read_returned(name: str, time: float, value: Any, rows: int) -> Any:
    """What the function `name` returned at `time`."""
    name = f"{name}({time:g})"
    value = read_constant(name, value)
    if value.shape[0] != rows:
        raise ValueError(f"{name} must have shape ({rows}, {rows}), got {value.shape}")
    return value


def read_several(name: str, value: Any) -> tuple[Any, ...]:
    """One coefficient for each noise."""
    value = checks.on_host(value)
    if value is None:
        return ()
    if isinstance(value, list | tuple | np.ndarray) and _depth(value) in (1, 3):
        return tuple(read(f"{name}[{j}]", item) for j, item in enumerate(value))
    return (read(name, value),)


def size(coefficient: Any) -> int | None:
    """The dimension, where it is known without calling a function."""
    if isinstance(coefficient, Sampled):
        return coefficient.values.shape[-1]
    if isinstance(coefficient, SparseFormula):
        return coefficient.terms[0][1].shape[0]
    return coefficient.shape[0] if hasattr(coefficient, "shape") else None


def expressions(coefficient: Any) -> tuple[Any, ...]:
    """The SymPy expressions in a coefficient."""
    if isinstance(coefficient, SparseFormula):
        return tuple(factor for factor, _ in coefficient.terms)
    return tuple(coefficient) if is_symbolic(coefficient) else ()


def last_noise(name: str, coefficient: Any) -> int:
    """The highest j for which it holds W_j, else 0."""
    entries = expressions(coefficient)
    return codegen("formulas").last_noise(name, entries) if entries else 0


def _depth(value: Any) -> int:
    """The number of axes, where a whole coefficient inside a list counts as two."""
    if isinstance(value, list | tuple):
        return 1 + max(map(_depth, value), default=0)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.ndim
    if isinstance(value, np.ndarray):
        return _depth(value.tolist())
    is_whole = isinstance(value, Sampled | SparseFormula) or len(getattr(value, "shape", ())) == 2
    return 2 if is_whole or is_function(value) else 0


def _holds_symbols(value: Any) -> bool:
    if "sympy" not in sys.modules:
        return False
    if isinstance(value, np.ndarray):
        return value.dtype == object and _holds_symbols(value.tolist())
    return any(map(_holds_symbols, value)) if isinstance(value, list | tuple) else is_symbolic(value)


def _check_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix or a number, got shape {shape}")
