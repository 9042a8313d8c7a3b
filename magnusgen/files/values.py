"""The value of one key of a problem file: numbers, formulas and file names, turned into arrays."""

import math
import re
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from . import shapes
from .formulas import Value, is_number, parse_formula, to_sympy
from .keys import checked_table
from .readings import Array, Fit
from .scope import Scope
from .text import shorten

if TYPE_CHECKING:
    import sympy

    from ..runtime.equations.coefficients import Sampled

Coefficient: TypeAlias = "Array | sympy.Matrix | Sampled"

MAX_TIMES = 10**7


def number(value: Any) -> float | complex:
    """A number, or a formula without variables."""
    result = _entry(value)
    if not is_number(result):
        raise ValueError(f"{shorten(value)} must be a constant")
    return result


def real(value: Any) -> float:
    result = number(value)
    if isinstance(result, complex):
        raise ValueError(f"{shorten(value)} must be real")
    return result


def whole(value: Any) -> int:
    """An integer, which may be written 1e5."""
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,100}\s*", value):
        return int(value)
    result = value if type(value) is int else real(value)
    if result != int(result):
        raise ValueError(f"{shorten(value)} must be a whole number")
    return int(result)


def word(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{shorten(value)} must be a word in quotes")
    return value.strip().lower().replace("ô", "o").replace("ō", "o")


def _entry(value: Any) -> Value:
    if isinstance(value, str):
        return parse_formula(value)
    if type(value) not in (int, float) or not abs(value) < 1.7e308:
        raise ValueError(f"{shorten(value)} must be a finite number, or a formula in quotes")
    return float(value)


def _inline(value: Any) -> np.ndarray:
    """Nested lists as an array, which has dtype object if an entry has a variable."""
    if not isinstance(value, list):
        entry = _entry(value)
        return np.array(entry, dtype=None if is_number(entry) else object)
    if not value:
        raise ValueError("a list is empty")
    rows = [_inline(row) for row in value]
    for k, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise ValueError(f"row {k + 1} has the shape {row.shape}, but row 1 has {rows[0].shape}")
    return np.stack(rows)


def constant(value: Any, scope: Scope, fit: Fit | None = None, *likely: str, columns: int | None = None) -> np.ndarray:
    """A dense array of numbers: inline, or from a file in the reading that `fit` allows.

    `likely` and `columns` are as in `read_array`.
    """
    if fit and (file := scope.file(value)):
        return shapes.dense(scope.read(file, fit, likely, columns).array)
    array = _inline(value)
    if array.dtype == object:
        raise ValueError("the entries must be constants; only drift and diffusion may depend on t and W")
    return array


def coefficient(value: Any, scope: Scope, key: str) -> Coefficient:
    """One coefficient of `LinearSDE`, or an array (q, d, d) of them from a file."""
    if file := scope.file(value):
        return scope.read(file, partial(shapes.as_matrices, matlab=file.from_matlab), [key], columns=2).array
    if isinstance(value, dict):
        return _sampled(value, scope, key)
    array = _inline(value)
    if array.size == 1:
        array = array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"a matrix is square, as in [[1, 2], [3, 4]], but this has the shape {array.shape}")
    if array.dtype != object:
        return array
    import sympy

    return sympy.Matrix([[to_sympy(entry) for entry in row] for row in array.tolist()])


def coefficients(value: Any, scope: Scope, key: str) -> "Coefficient | list[Coefficient] | None":
    """One coefficient, or a list with one for each noise."""
    if not isinstance(value, list):
        return coefficient(value, scope, key)
    is_row = [isinstance(item, list) and not any(isinstance(entry, list) for entry in item) for item in value]
    if any(is_row):
        return coefficient(value, scope, key)
    return [coefficient(item, scope, key) for item in value] or None


def size(matrices: "Coefficient | list[Coefficient] | None") -> int | None:
    if matrices is None or isinstance(matrices, list):
        return size(matrices[0]) if matrices else None
    return (matrices.shape if hasattr(matrices, "shape") else matrices.values.shape)[-1]


def count(matrices: "Coefficient | list[Coefficient] | None") -> int | None:
    if matrices is None:
        return None
    if isinstance(matrices, list) or isinstance(matrices, np.ndarray) and matrices.ndim == 3:
        return len(matrices)
    return 1


def _sampled(table: dict[str, Any], scope: Scope, key: str) -> "Sampled":
    from ..runtime.equations.coefficients import Sampled

    table = checked_table(table, required=("t", "values"))
    t, file = times(table["t"], scope, "t"), scope.file(table["values"])
    fit = partial(shapes.as_pulses, t=t, matlab=bool(file and file.from_matlab))
    values = constant(table["values"], scope, fit, "values", key, columns=2)
    return Sampled(t, values.reshape(-1, 1, 1) if values.ndim == 1 else values)


def times(value: Any, scope: Scope, key: str) -> np.ndarray:
    """A list or file of times, an end time, a table {start, stop, num or step}, or MATLAB's "start:step:stop"."""
    if isinstance(value, str) and value.count(":") == 2 and not scope.file(value):
        value = dict(zip(("start", "step", "stop"), value.split(":")))
    if isinstance(value, dict) and not scope.file(value):
        return _evenly_spaced(checked_table(value, required=("stop",), optional=("start", "num", "step")))
    array = shapes.flattened(constant(value, scope, shapes.as_times, key, "t", "ts", columns=1))
    return np.array([0, array]) if array.ndim == 0 else array


def _evenly_spaced(table: dict[str, Any]) -> np.ndarray:
    start, stop = real(table.get("start", 0)), real(table["stop"])
    if ("num" in table) == ("step" in table):
        raise ValueError("give num or step, as in { start = 0, stop = 1, num = 11 }")
    if not 0 < stop - start < math.inf:
        raise ValueError(f"stop must be after start, got {start} and {stop}")
    if "step" in table and real(table["step"]) <= 0:
        raise ValueError(f"step must be positive, got {table['step']}")
    num = whole(table["num"]) if "num" in table else (stop - start) / real(table["step"]) + 1
    if not 2 <= num + 1e-6 <= MAX_TIMES + 1:
        raise ValueError(f"there must be 2 to {MAX_TIMES:,} times, got {shorten(num)}")
    if abs(num - round(num)) > 1e-6:
        raise ValueError(f"step = {table['step']} does not divide the span from {start} to {stop}; give num instead")
    return np.linspace(start, stop, round(num))
