"""The vectors of a problem file: offsets, and starts that may differ from path to path."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...runtime.equations.samples import PerPath, Sampled
from ..data import shapes
from ..data.readings import UNUSUAL, Fit, Reading
from . import values
from .keys import checked_table
from .scope import Scope

if TYPE_CHECKING:
    import sympy

Offset: TypeAlias = "np.ndarray | sympy.Matrix | Sampled"


def offset(value: object, scope: Scope, key: str, size: int | None) -> Offset:
    """Read one offset: a vector of numbers or formulas, a file, or a table { t, values } of samples in time."""
    if scope.file(value):
        return values.constant(value, scope, partial(shapes.as_vector, size=size), key, columns=1)
    if isinstance(value, dict):
        t = values.times(checked_table(value, required=("t", "values"))["t"], scope, "t")
        fit = partial(_as_vector_pulses, t=t, size=size)
        return Sampled(t, values.constant(value["values"], scope, fit, "values", key, columns=2))
    array = np.atleast_1d(values.inline(value, scope))
    if array.ndim > 1:
        raise ValueError(f"it must be a vector, as in [1, 2], but has the shape {array.shape}")
    return values.symbolic(array)


def offsets(value: object, scope: Scope, key: str, size: int | None, count: int | None) -> "np.ndarray | list[Offset]":
    """Read one offset, or one for each of `count` noises."""
    if scope.file(value):
        return values.constant(value, scope, partial(shapes.as_rows, size=size, count=count), key)
    if isinstance(value, list) and any(isinstance(item, list | dict) or scope.file(item) for item in value):
        return [offset(item, scope, key, size) for item in value]
    return [offset(value, scope, key, size)]


def _as_vector_pulses(reading: Reading, t: np.ndarray, size: int | None) -> Iterator[Reading]:
    """Yield the reading as a vector for each time, with shape (len(t), d) or (n_paths, len(t), d)."""
    array, n = np.atleast_2d(shapes.dense(reading.array)), len(t)
    if array.ndim == 2 and len(array) == n and size == array.shape[1] - 1 and np.allclose(array[:, 0], t):
        yield reading.then(array[:, 1:], "column 1 as the times", time="first")
        return
    ways = {"first": array, "last": array.T} if array.ndim == 2 else {"first": array}
    fitting = {end: a for end, a in ways.items() if a.shape[-2] == n and size in (None, a.shape[-1])}
    if not fitting:
        raise ValueError(f"{n} times need the shape ({n}, {size or 'd'}), but it has {array.shape}")
    yield from (reading.then(turned, f"time {end}", is_default=False, time=end) for end, turned in fitting.items())


def start(
    value: object,
    scope: Scope,
    fit: Fit,
    shapes_of_one: list[tuple[int, ...]],
    *likely: str,
    columns: int | None = None,
) -> np.ndarray | PerPath:
    """Read one start in a form that `fit` allows, or { per_path = ... } with one of `shapes_of_one` for each path."""
    if not is_per_path(value):
        return np.atleast_1d(values.constant(value, scope, fit, *likely, columns=columns))
    given = checked_table(value, required=("per_path",))["per_path"]
    file = scope.file(given)
    each = partial(_as_starts, allowed=shapes_of_one, matlab=bool(file and file.from_matlab))
    array = values.constant(given, scope, each, *likely)
    return PerPath(array[:, None] if array.ndim == 1 and (1,) in shapes_of_one else array)


def is_per_path(value: object) -> bool:
    return isinstance(value, dict) and "per_path" in value


def _as_starts(reading: Reading, allowed: list[tuple[int, ...]], matlab: bool) -> Iterator[Reading]:
    """Yield the reading as a start for each path. A length of -1 in an allowed shape stands for any length."""
    array = np.atleast_1d(shapes.dense(reading.array))
    array = array[:, None] if array.ndim == 1 else array
    found = False
    for turned, end in ((array, "first"), (np.moveaxis(array, -1, 0), "last")):
        own = turned.shape[1:]
        if any(len(shape) == len(own) and all(n in (-1, m) for n, m in zip(shape, own)) for shape in allowed):
            # Outside MATLAB, a table that fits either way has a row for each path.
            penalty, found = UNUSUAL * (end == "last" and not matlab), True
            yield reading.then(turned, f"paths {end}", penalty=penalty, is_default=False, paths=end)
    if not found:
        raise ValueError(f"it must have a row of {allowed[0][0]} for each path, but has the shape {array.shape}")
