"""A rectangular grid, and the values of formulas on it."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..symbolic.symbols import noise_index, t

MAX_POINTS = 20_000_000


@dataclass(frozen=True)
class Grid:
    symbols: tuple[sympy.Symbol, ...]
    points: tuple[np.ndarray, ...]
    spacings: tuple[float, ...] = ()

    @cached_property
    def coordinates(self) -> dict[sympy.Symbol, np.ndarray]:
        """Each axis's value at every point, in C order."""
        return {x: values.ravel() for x, values in zip(self.symbols, np.meshgrid(*self.points, indexing="ij"))}

    @property
    def size(self) -> int:
        return math.prod(map(len, self.points))

    def evaluate(self, expression: sympy.Expr, time: float = 0.0, noise: float = 0.0) -> np.ndarray:
        """The expression at every point, with every W_j equal to `noise`. Values may be NaN or infinite."""
        stand_ins = dict.fromkeys(noises_in(expression), w := sympy.Dummy(real=True))
        try:
            function = sympy.lambdify(
                [*self.symbols, t, w], expression.xreplace(stand_ins), ["scipy", "numpy"], dummify=True
            )
            with np.errstate(all="ignore"):
                values = np.asarray(function(*self.coordinates.values(), np.float64(time), np.float64(noise)), complex)
        except (ArithmeticError, KeyError, NameError, NotImplementedError, TypeError, ValueError):
            raise ValueError(f"{expression} cannot be evaluated with NumPy and SciPy") from None
        return np.broadcast_to(values if values[np.isfinite(values)].imag.any() else values.real, self.size)

    def describe(self, index: int) -> str:
        return ", ".join(f"{x} = {values[index]:.6g}" for x, values in self.coordinates.items())


def noises_in(expression: sympy.Expr) -> set[sympy.Expr]:
    return {call for call in expression.atoms(sympy.Function) if noise_index(call) is not None}


def make_grid(axes: Sequence[sympy.Symbol], grid: Any, periodic: bool, min_points: int) -> Grid:
    """The grid that `{axis: (lo, hi, n)}` describes. Its symbols are real, so that |x| and √x² differentiate."""
    names = ", ".join(map(str, axes))
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict {{axis: (lo, hi, n)}} for {names}, got {type(grid).__name__}")
    by_name = {str(axis): extent for axis, extent in grid.items()}
    if len(grid) != len(axes) or set(by_name) != set(map(str, axes)):
        raise ValueError(f"grid must have one entry for each of u's arguments ({names}), got {list(grid)}")
    extents = [_extent(f"grid[{axis}]", by_name[str(axis)], min_points) for axis in axes]
    if (size := math.prod(n for _, _, n in extents)) > MAX_POINTS:
        raise ValueError(f"grid has {size:,} points; the limit is {MAX_POINTS:,}")
    points, spacings = [], []
    for axis, (lo, hi, n) in zip(axes, extents):
        nodes, spacing = np.linspace(lo, hi, n + (1 if periodic else 2), retstep=True)
        if not (np.diff(nodes) > 0).all() or not 1e-30 < spacing < 1e30:
            raise ValueError(
                f"grid[{axis}] has a spacing of {spacing:.3g}, which floating point cannot hold; rescale {axis}"
            )
        nodes.flags.writeable = False
        points.append(nodes[:-1] if periodic else nodes[1:-1])
        spacings.append(float(spacing))
    return Grid(tuple(sympy.Symbol(axis.name, real=True) for axis in axes), tuple(points), tuple(spacings))


def _extent(name: str, extent: Any, min_points: int) -> tuple[float, float, int]:
    try:
        lo, hi, n = extent
        lo, hi = float(lo), float(hi)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be three real numbers (lo, hi, n), got {extent!r}") from None
    if not 0 < hi - lo < math.inf:
        raise ValueError(f"{name} needs finite ends with lo < hi, got lo = {lo} and hi = {hi}")
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or int(n) < min_points:
        raise ValueError(f"{name} needs a whole number n ≥ {min_points} of points at this accuracy, got {n!r}")
    return lo, hi, int(n)
