"""The SPDE of a problem file: its grid, operators, walls, field noise and initial field."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import sympy

from ...runtime.equations.samples import PerPath
from ...spde.covariance import Covariance
from ...spde.grid import SpatialGrid
from ...spde.walls import KINDS
from ..data import shapes
from ..data.readings import Reading
from ..text import shorten
from . import values, vectors
from .formulas import CONSTANTS, is_reserved, to_sympy
from .functions import numpy_function
from .keys import checked_table
from .scope import Scope

Axes = tuple[sympy.Symbol, ...]

MAX_ORDER = 4


def read_grid(table: object, scope: Scope) -> dict[sympy.Symbol, tuple[float, float, int]]:
    """Return `{axis: (lo, hi, n)}` as `discretize` takes it."""
    if not isinstance(table, dict) or not 1 <= len(table) <= 3:
        raise ValueError(f"give one to three axes, as in {{ x = [-2, 2, 100] }}, got {shorten(table)}")
    grid = {}
    for name, extent in table.items():
        # One letter and perhaps a digit, so that u_xv and u_x1x2 can be read in only one way.
        if not re.fullmatch(r"[A-Za-z][0-9]?", name) or name in ("t", "u", *CONSTANTS) or name[0] == "W":
            raise ValueError(f"{shorten(name)} cannot name an axis; use a letter such as x, v or x1")
        if isinstance(extent, dict):
            extent = [checked_table(extent, required=("lo", "hi", "n"))[key] for key in ("lo", "hi", "n")]
        if not isinstance(extent, list) or len(extent) != 3:
            raise ValueError(f"{name} must be [lo, hi, n], got {shorten(extent)}")
        grid[sympy.Symbol(name, real=True)] = (
            values.real(extent[0], scope),
            values.real(extent[1], scope),
            values.whole(extent[2]),
        )
    return grid


def read_fields(value: object, axes: Axes) -> list[sympy.Expr]:
    """Return the unknown functions of the axes that a list of names gives."""
    if not isinstance(value, list) or not value:
        raise ValueError(f'give a list of names, as in ["u", "w"], got {shorten(value)}')
    for name in value:
        is_word = isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9]*", name)
        if not is_word or is_reserved(name) or name in map(str, axes):
            raise ValueError(f"{shorten(name)} cannot name a field; use a word such as u or rho that is not taken")
    return [sympy.Function(name)(*axes) for name in value]


def read_operator(value: object, scope: Scope, fields: Sequence[sympy.Expr]) -> sympy.Expr | list[sympy.Expr]:
    """Read a formula in u, u_x, u_xx and so on, or a list of such formulas. d_x(…) is a difference of fluxes."""
    if isinstance(value, list):
        return [read_operator(item, scope, fields) for item in value]
    axes = fields[0].args
    names = {axis.name: axis for axis in axes} | {f"d_{axis}": partial(_divergence, axis) for axis in axes}
    for u in fields:
        names[u.name] = u
        for order in range(1, MAX_ORDER + 1):
            for along in itertools.product(axes, repeat=order):
                names[f"{u.name}_{''.join(map(str, along))}"] = sympy.Derivative(u, *sorted(along, key=str))
    return to_sympy(values.entry(value, scope, names))


def _divergence(axis: sympy.Symbol, flux: sympy.Expr) -> sympy.Expr:
    return sympy.Derivative(flux, axis) if getattr(flux, "free_symbols", None) else 0.0


def read_formula(value: object, scope: Scope, axes: Axes) -> sympy.Expr:
    return to_sympy(values.entry(value, scope, {axis.name: axis for axis in axes}))


def read_covariance(value: object, scope: Scope) -> Covariance:
    return numpy_function(value, scope, [sympy.Symbol("r", nonnegative=True)])


def read_boundary(value: object, scope: Scope, axes: Axes, fields: Sequence[sympy.Expr] = ()) -> object:
    """Return the boundary as `discretize` takes it. The file has lists for tuples, and formulas for values."""
    if isinstance(value, dict) and any(u.name in value for u in fields):
        table = checked_table(value, required=[u.name for u in fields])
        return {u: read_boundary(table[u.name], scope, axes) for u in fields}
    if isinstance(value, dict):
        table = checked_table(value, required=[axis.name for axis in axes])
        return {axis: read_boundary(table[axis.name], scope, axes) for axis in axes}
    if isinstance(value, str):
        return values.word(value)
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(
            f'give a kind, [kind, value], or two ends as in [["dirichlet", 1], "neumann"], got {shorten(value)}'
        )
    first, second = value
    if isinstance(first, str) and values.word(first) == "robin" and isinstance(second, list) and len(second) == 3:
        return "robin", tuple(read_formula(each, scope, axes) for each in second)
    is_end = isinstance(second, list) or isinstance(second, str) and values.word(second) in KINDS
    if is_end or not isinstance(first, str):
        return read_boundary(first, scope, axes), read_boundary(second, scope, axes)
    return values.word(first), read_formula(second, scope, axes)


def read_starts(
    value: object, scope: Scope, fields: Sequence[sympy.Expr], points: tuple[np.ndarray, ...]
) -> np.ndarray | PerPath:
    """Return the initial state. Several fields have a start each, in a list or in a table by their names."""
    if len(fields) == 1:
        return _read_start(value, scope, fields[0].args, points)
    names = [u.name for u in fields]
    entries = list(map(checked_table(value, required=names).get, names)) if isinstance(value, dict) else value
    if not isinstance(entries, list) or len(entries) != len(fields):
        raise ValueError(f"give a list with a start for each field ({', '.join(names)}), got {shorten(value)}")
    starts = [_read_start(entry, scope, fields[0].args, points) for entry in entries]
    arrays, size = (
        [start.values if isinstance(start, PerPath) else start for start in starts],
        math.prod(map(len, points)),
    )
    if any(array.shape[-1] != size for array in arrays) or len({len(a) for a in arrays if a.ndim > 1}) > 1:
        raise ValueError(f"each field needs {size} values, for the same paths; got {[a.shape for a in arrays]}")
    whole = np.concatenate(np.broadcast_arrays(*arrays), axis=-1)
    return PerPath(whole) if whole.ndim > 1 else whole


def _read_start(value: object, scope: Scope, axes: Axes, points: tuple[np.ndarray, ...]) -> np.ndarray | PerPath:
    """Return the initial field as a flat array, or one for each path.

    It is given as a formula in the axes, or as an array that is flat or has the shape of the grid.
    """
    shape = tuple(map(len, points))
    if isinstance(value, list) or vectors.is_per_path(value) or scope.file(value):
        fit, columns = partial(_as_field, shape=shape), 1 if len(axes) == 1 else None
        x0 = vectors.start(value, scope, fit, [(math.prod(shape),), shape], "x0", "u0", columns=columns)
        if isinstance(x0, PerPath):
            return PerPath(x0.values.reshape(x0.n_paths, -1)) if x0.values.shape[1:] == shape else x0
        return x0.ravel() if x0.shape == shape else shapes.flattened(x0)
    formula = to_sympy(scope.substitute_fixed(read_formula(value, scope, axes), keep=axes))
    if formula.free_symbols - set(axes):
        raise ValueError(f"the formula may depend only on {', '.join(map(str, axes))}, got {shorten(value)}")
    grid = SpatialGrid(axes, points)
    field = grid.evaluate(formula).copy()
    if not np.isfinite(field).all():
        raise ValueError(f"{shorten(value)} is not finite at {grid.describe(int(np.isfinite(field).argmin()))}")
    return field


def _as_field(reading: Reading, shape: tuple[int, ...]) -> Iterator[Reading]:
    if reading.array.shape == shape:
        yield reading
        return
    try:
        yield from shapes.as_columns(reading, math.prod(shape))
    except ValueError:
        raise ValueError(f"it must be flat or have the grid's shape {shape}, but has {reading.array.shape}") from None
