"""The value of one key of a problem file: numbers, formulas and file names, turned into arrays."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..data import shapes
from ..data.readings import Fit
from ..text import shorten
from .formulas import Value, is_number, parse_formula, to_sympy
from .keys import checked_table
from .scope import Scope

if TYPE_CHECKING:
    import sympy

MAX_SPACED = 10**7


def real(value: object, scope: Scope | None = None) -> float:
    """Read a real number, or a formula of numbers and of the fixed parameters of `scope`."""
    result = scope.substitute_fixed(entry(value, scope)) if scope else entry(value, None)
    if not is_number(result):
        raise ValueError(f"{shorten(value)} must be a constant")
    if isinstance(result, complex):
        raise ValueError(f"{shorten(value)} must be real")
    return result


def whole(value: object) -> int:
    """Read an integer, which may be written as 1e5."""
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,100}\s*", value):
        return int(value)
    result = value if type(value) is int else real(value)
    if result != int(result):
        raise ValueError(f"{shorten(value)} must be a whole number")
    return int(result)


def word(value: object) -> str:
    """Read a word in lower case, with Itô spelt as ito."""
    if not isinstance(value, str):
        raise ValueError(f"{shorten(value)} must be a word in quotes")
    return value.strip().lower().replace("ô", "o").replace("ō", "o")


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{shorten(value)} must be true or false, without quotes")
    return value


def entry(value: object, scope: Scope | None, names: "Mapping[str, sympy.Expr] | None" = None) -> Value:
    """Read a number, or a formula in time, the noises, the parameters and `names`."""
    if isinstance(value, str):
        return parse_formula(value, scope.variables(names or {}) if scope else names)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1.7e308:
        raise ValueError(f"{shorten(value)} must be a finite number, or a formula in quotes")
    return float(value)


def inline(value: object, scope: Scope) -> np.ndarray:
    """Read nested lists as an array, which has dtype object if an entry holds a variable."""
    if not isinstance(value, list):
        found = entry(value, scope)
        return np.array(found, dtype=None if is_number(found) else object)
    if not value:
        raise ValueError("a list is empty")
    rows = [inline(row, scope) for row in value]
    for k, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise ValueError(f"row {k + 1} has the shape {row.shape}, but row 1 has {rows[0].shape}")
    return np.stack(rows)


def symbolic(array: np.ndarray) -> "np.ndarray | sympy.Matrix":
    """Convert an array of formulas to a SymPy matrix or column. An array of numbers is returned as it is."""
    if array.dtype != object:
        return array
    import sympy

    return sympy.Matrix([[to_sympy(item) for item in row] for row in array.reshape(len(array), -1).tolist()])


def constant(
    value: object, scope: Scope, fit: Fit | None = None, *likely: str, columns: int | None = None
) -> np.ndarray:
    """Read a dense array of numbers that is written inline, or is in a file with a reading that `fit` allows.

    `likely` and `columns` are passed to `read_array`.
    """
    if fit and (file := scope.file(value)):
        return shapes.dense(scope.read(file, fit, likely, columns).array)
    array = inline(value, scope)
    if array.dtype != object:
        return array
    entries = [scope.substitute_fixed(item) for item in array.flat]
    if not all(map(is_number, entries)):
        raise ValueError("the entries must be constants; only coefficients and offsets may depend on t and W")
    return np.array(entries).reshape(array.shape)


def times(value: object, scope: Scope, key: str) -> np.ndarray:
    """Read times from a list, a file, an end time, a table {start, stop, num or step}, or "start:step:stop"."""
    if isinstance(value, str) and value.count(":") == 2 and not scope.file(value):
        value = dict(zip(("start", "step", "stop"), value.split(":")))
    if isinstance(value, dict) and not scope.file(value):
        ts = evenly_spaced(checked_table(value, required=("stop",), optional=("start", "num", "step")), scope, "times")
        if ts[-1] < ts[0]:
            raise ValueError(f"stop must be after start, got {ts[0]} and {ts[-1]}")
        return ts
    array = shapes.flattened(constant(value, scope, shapes.as_times, key, "t", "ts", "time", "times", columns=1))
    return np.array([0, array]) if array.ndim == 0 else array


def evenly_spaced(table: dict[str, object], scope: Scope, what: str) -> np.ndarray:
    """Return the values of a table {start, stop, num or step}. `what` is their name in errors."""
    start, stop = real(table.get("start", 0), scope), real(table["stop"], scope)
    if ("num" in table) == ("step" in table):
        raise ValueError("give num or step, as in { start = 0, stop = 1, num = 11 }")
    if not 0 < abs(stop - start) < math.inf:
        raise ValueError(f"stop must differ from start, got {start} and {stop}")
    if "step" in table and real(table["step"], scope) * (stop - start) <= 0:
        raise ValueError(f"step must lead from start to stop, got {table['step']}")
    num = whole(table["num"]) if "num" in table else (stop - start) / real(table["step"], scope) + 1
    if not 2 <= num + 1e-6 <= MAX_SPACED + 1:
        raise ValueError(f"there must be 2 to {MAX_SPACED:,} {what}, got {shorten(num)}")
    if abs(num - round(num)) > 1e-6:
        raise ValueError(f"step = {table['step']} does not divide the span from {start} to {stop}; give num instead")
    return np.linspace(start, stop, round(num))
