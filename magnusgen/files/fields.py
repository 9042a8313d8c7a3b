"""The SPDE of a problem file: its grid, its operators and its initial field."""

import itertools
import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import sympy

from ..spde.grid import Grid
from . import shapes, values
from .formulas import CONSTANTS, parse_formula, to_sympy
from .keys import checked_table
from .readings import Reading
from .scope import Scope
from .text import shorten

MAX_ORDER = 4


def read_grid(table: Any) -> dict[sympy.Symbol, tuple[float, float, int]]:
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
        grid[sympy.Symbol(name, real=True)] = (values.real(extent[0]), values.real(extent[1]), values.whole(extent[2]))
    return grid


def read_operator(value: Any, u: sympy.Expr) -> sympy.Expr | list[sympy.Expr]:
    """A formula in u, u_x, u_xx and so on, or a list of them."""
    if isinstance(value, list):
        return [read_operator(item, u) for item in value]
    if not isinstance(value, str):
        return to_sympy(values.number(value))
    names = {"u": u, **{axis.name: axis for axis in u.args}}
    for order in range(1, MAX_ORDER + 1):
        for axes in itertools.product(u.args, repeat=order):
            names["u_" + "".join(map(str, axes))] = sympy.Derivative(u, *sorted(axes, key=str))
    return to_sympy(parse_formula(value, names))


def read_field(value: Any, scope: Scope, axes: tuple[sympy.Symbol, ...], points: tuple[np.ndarray, ...]) -> np.ndarray:
    """x0 from a formula in the axes, or from an array that is flat or shaped like the grid."""
    shape = tuple(map(len, points))
    if isinstance(value, list) or scope.file(value):
        columns = 1 if len(axes) == 1 else None
        array = values.constant(value, scope, partial(_as_field, shape=shape), "x0", "u0", columns=columns)
        return array.ravel() if array.shape == shape else shapes.flattened(array)
    names = {axis.name: axis for axis in axes}
    formula = to_sympy(parse_formula(value, names) if isinstance(value, str) else values.number(value))
    if formula.free_symbols - set(axes):
        raise ValueError(f"the formula may depend only on {', '.join(names)}, got {shorten(value)}")
    grid = Grid(axes, points)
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
