"""The value of one key of a problem file: numbers, formulas and file names, turned into arrays."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import SUFFIXES, read_array
from .formulas import is_number, parse_formula, to_sympy
from .keys import checked_table
from .text import shorten

MAX_TIMES = 10**7

_FILE = re.compile(r"(.*\.[A-Za-z]\w{0,7})(?::\s*(\w+))?", re.DOTALL)


def file_named(value: Any, folder: Path) -> tuple[Path, str | None] | None:
    """The path and variable of "data.mat:B", or None for a value that names no file."""
    match = _FILE.fullmatch(value.strip()) if isinstance(value, str) else None
    if not match or re.search(r"\d\.[eEij]\d*$", match[1]):
        return None
    path = folder / Path(match[1].replace("\\", "/")).expanduser()
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path}: this kind of file is not read; save it as one of {', '.join(SUFFIXES)}")
    return path, match[2]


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


def _entry(value: Any) -> Any:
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


def constant(value: Any, folder: Path, *likely: str, columns: int | None = 2) -> np.ndarray:
    """A dense array of numbers, inline or from a file. `likely` and `columns` are as in `read_array`."""
    if source := file_named(value, folder):
        array = read_array(*source, likely, columns)
        return array.toarray() if sparse.issparse(array) else array
    array = _inline(value)
    if array.dtype == object:
        raise ValueError("the entries must be constants; only drift and diffusion may depend on t and W")
    return array


def flattened(array: np.ndarray) -> np.ndarray:
    """A row or a column as a vector, since text and MATLAB files have no other way to hold one."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def coefficient(value: Any, folder: Path, key: str) -> Any:
    """One coefficient of `LinearSDE`, or an array (q, d, d) of them from a file."""
    if isinstance(value, dict):
        return _sampled(value, folder, key)
    if source := file_named(value, folder):
        return _matrices(read_array(*source, [key], columns=2), source[0])
    array = _inline(value)
    if array.size == 1:
        array = array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"a matrix is square, as in [[1, 2], [3, 4]], but this has the shape {array.shape}")
    if array.dtype != object:
        return array
    import sympy

    return sympy.Matrix([[to_sympy(entry) for entry in row] for row in array.tolist()])


def coefficients(value: Any, folder: Path, key: str) -> Any:
    """One coefficient, or a list with one for each noise."""
    if not isinstance(value, list):
        return coefficient(value, folder, key)
    is_row = [isinstance(item, list) and not any(isinstance(entry, list) for entry in item) for item in value]
    if any(is_row):
        return coefficient(value, folder, key)
    return [coefficient(item, folder, key) for item in value] or None


def _matrices(array: Any, path: Path) -> Any:
    if math.prod(array.shape) == 1:
        return array.reshape(1, 1)
    if array.ndim == 3 and path.suffix.lower() == ".mat" and array.shape[0] == array.shape[1]:
        if array.shape[1] == array.shape[2]:
            raise ValueError(
                f"{path}: in an array of shape {array.shape} the noises may be first or last; "
                f'save one variable for each, and list them as in ["{path.name}:A1", "{path.name}:A2"]'
            )
        return np.moveaxis(array, 2, 0)
    if array.ndim == 2 and array.shape[0] == array.shape[1] + 1 and not sparse.issparse(array):
        counts = np.arange(array.shape[1])
        if array.shape[1] > 1 and any(np.array_equal(array[0], counts + first) for first in (0, 1)):
            return array[1:]  # a header that numbers the columns, as pandas writes
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{path}: a matrix is square, but this has the shape {array.shape}")
    return array


def _sampled(table: dict[str, Any], folder: Path, key: str) -> Any:
    from ..runtime.equations.coefficients import Sampled

    table = checked_table(table, required=("t", "values"))
    values = constant(table["values"], folder, "values", key)
    return Sampled(times(table["t"], folder, "t"), values.reshape(-1, 1, 1) if values.ndim == 1 else values)


def times(value: Any, folder: Path, key: str) -> np.ndarray:
    """A list or file of times, an end time, a table {start, stop, num or step}, or MATLAB's "start:step:stop"."""
    if isinstance(value, str) and value.count(":") == 2 and not file_named(value, folder):
        value = dict(zip(("start", "step", "stop"), value.split(":")))
    if isinstance(value, dict):
        return _evenly_spaced(checked_table(value, required=("stop",), optional=("start", "num", "step")))
    array = flattened(constant(value, folder, key, "t", "ts", columns=1))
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
