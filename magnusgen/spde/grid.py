"""A rectangular grid, and the values of formulas on it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy

from ..runtime.base import checks
from ..symbolic.symbols import noise_index, t

MAX_POINTS = 20_000_000
ANY_PARAMETER = 0.618  # what stands for each parameter where a formula is only being checked
# From each end to the nearest unknown, in spacings, where that is not ½. A periodic axis begins on its low end.
MARGINS = {"dirichlet": (1.0, 1.0), "periodic": (0.0, 1.0)}
SHIFTS = [eighths / 8 for eighths in range(-24, 25) if eighths]  # in spacings, at which a flux may read its factor
JUMPING = (sympy.Piecewise, sympy.Heaviside, sympy.sign, sympy.floor, sympy.ceiling, sympy.Mod, sympy.frac)
JUMP_SAMPLES = 512  # along an axis; a factor jumps if its largest change does not shrink on 16 times as many


@dataclass(frozen=True)
class SpatialGrid:
    """The points along each axis of an SPDE's domain, whose product is the grid."""

    symbols: tuple[sympy.Symbol, ...]
    points: tuple[np.ndarray, ...]
    spacings: tuple[float, ...] = ()
    extents: tuple[tuple[float, float], ...] = ()
    periodic: tuple[bool, ...] = ()

    @cached_property
    def _places(self) -> dict[sympy.Symbol, tuple[int, float]]:
        """For each symbol that stands for a coordinate, its axis and by how many spacings it is shifted."""
        return {self.shifted(k, s): (k, s) for k in range(len(self.symbols)) for s in (0.0, *SHIFTS)}

    def shifted(self, k: int, spacings: float) -> sympy.Symbol:
        """Return the symbol for the coordinate that lies so many spacings along axis k from each point."""
        return sympy.Symbol(f"({self.symbols[k]} {spacings:+g}h)", real=True) if spacings else self.symbols[k]

    def _coordinate(self, symbol: sympy.Symbol) -> np.ndarray:
        """Return its values, to broadcast on the grid. Past an end they wrap round, or are mirrored in the wall."""
        k, shift = self._places[symbol]
        values = self.points[k]
        if shift:
            # Counting in eighths of a spacing gives a face the same place, to the last bit, from both of its sides.
            (lo, hi), eighth = self.extents[k], self.spacings[k] / 8
            places, end = np.round((values - lo) / eighth + 8 * shift), round((hi - lo) / eighth)
            values = lo + eighth * (places % end if self.periodic[k] else end - abs(end - abs(places)))
        return values.reshape(-1, *[1] * (len(self.points) - 1 - k))

    def _held(self, expressions: Iterable[sympy.Expr]) -> tuple[sympy.Symbol, ...]:
        """Return the axes, and then the shifted coordinates that the expressions hold."""
        held = set().union(*(expression.free_symbols for expression in expressions)) - set(self.symbols)
        return (*self.symbols, *sorted(held & self._places.keys(), key=str))

    def coordinates(self, expressions: Iterable[sympy.Expr], n_fields: int = 1) -> dict[sympy.Symbol, np.ndarray]:
        """Return each coordinate that the expressions may hold at every point, in C order and once for each field."""
        shape = (n_fields, *self.shape)
        return {x: np.broadcast_to(self._coordinate(x), shape).flatten() for x in self._held(expressions)}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.points))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, k: int, place: float) -> "SpatialGrid":
        """Return the slice of the grid on which axis k has the one value `place`."""
        return replace(self, points=(*self.points[:k], np.array([place]), *self.points[k + 1 :]))

    def thinned(self, expressions: Iterable[sympy.Expr]) -> "SpatialGrid":
        """Return the grid with only the first point of each axis on which none of the expressions depends."""
        held = set().union(*(expression.free_symbols for expression in expressions))
        axes = {self._places[x][0] for x in held & self._places.keys()}
        return replace(self, points=tuple(p if k in axes else p[:1] for k, p in enumerate(self.points)))

    def jumps(self, expression: sympy.Expr, k: int) -> bool:
        """Return whether the expression is discontinuous along axis k."""
        if not any(part.has(self.symbols[k]) for part in expression.atoms(*JUMPING)):
            return False

        def largest_change(n: int) -> float:
            points = [p[:: len(p) // 8 + 1] for p in self.points]
            points[k] = np.linspace(*self.extents[k], 2 * n + 1)[1::2]
            fine = replace(self, points=tuple(points))
            return float(abs(np.diff(fine.evaluate(expression, time=0.37).reshape(fine.shape), axis=k)).max())

        return largest_change(16 * JUMP_SAMPLES) > largest_change(JUMP_SAMPLES) / 2

    def parameters_in(self, expression: sympy.Expr) -> set[sympy.Symbol]:
        return expression.free_symbols - {t, *self._places}

    def evaluate(
        self, expression: sympy.Expr, time: float = 0.0, noise: float = 0.0, given: Mapping[str, complex] | None = None
    ) -> np.ndarray:
        """Return the expression at every point, with every W_j equal to `noise`. Values may be NaN or infinite."""
        parameters, axes = tuple(self.parameters_in(expression)), self._held([expression])
        numbers = [time, noise, *(given[symbol.name] if given else ANY_PARAMETER for symbol in parameters)]
        arguments = [*map(self._coordinate, axes), *map(np.asarray, numbers)]
        if expression.has(sympy.And, sympy.Or, sympy.Max, sympy.Min):  # NumPy stacks their operands
            arguments = list(np.broadcast_arrays(*arguments))
        try:
            function = _function(expression, axes, parameters)
            with np.errstate(all="ignore"):
                values = np.asarray(function(*arguments), complex)
        except (ArithmeticError, KeyError, NameError, NotImplementedError, TypeError, ValueError):
            raise ValueError(f"{expression} cannot be evaluated with NumPy and SciPy") from None
        return np.broadcast_to(values if values[np.isfinite(values)].imag.any() else values.real, self.shape).ravel()

    def describe(self, index: int) -> str:
        """Return the coordinates of the point with this flat index, as text for a message."""
        places = zip(self.symbols, self.points, np.unravel_index(index, self.shape))
        return ", ".join(f"{x} = {values[i]:.6g}" for x, values, i in places)


@lru_cache(maxsize=256)
def _function(
    expression: sympy.Expr, axes: tuple[sympy.Symbol, ...], parameters: tuple[sympy.Symbol, ...]
) -> Callable[..., np.ndarray | complex]:
    """Return the expression as a NumPy function of the axes, the time, one value for all noises, and the parameters."""
    w = sympy.Dummy(real=True)
    body = expression.xreplace(dict.fromkeys(noises_in(expression), w))
    return sympy.lambdify([*axes, t, w, *parameters], body, ["scipy", "numpy"], dummify=True)


def noises_in(expression: sympy.Expr) -> set[sympy.Expr]:
    return {call for call in expression.atoms(sympy.Function) if noise_index(call) is not None}


def make_grid(
    axes: Sequence[sympy.Symbol], grid: object, kinds: Sequence[tuple[str, str]], min_points: int
) -> SpatialGrid:
    """Return the grid that `{axis: (lo, hi, n)}` describes. Its symbols are real, so that |x| has a derivative."""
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
    for axis, (lo, hi, n), (low, high) in zip(axes, extents, kinds):
        before, after = (MARGINS[kind][end] if kind in MARGINS else 0.5 for end, kind in enumerate((low, high)))
        spacing = (hi - lo) / (n - 1 + before + after)
        nodes = (np.arange(-1, n + 1) + before) * spacing + lo
        if not (np.diff(nodes) > 0).all() or not 1e-30 < spacing < 1e30:
            raise ValueError(
                f"grid[{axis}] has a spacing of {spacing:.3g}, which floating point cannot hold; rescale {axis}"
            )
        nodes.flags.writeable = False
        points.append(nodes[1:-1])
        spacings.append(float(spacing))
    symbols, periodic = (sympy.Symbol(axis.name, real=True) for axis in axes), (low == "periodic" for low, _ in kinds)
    return SpatialGrid(tuple(symbols), tuple(points), tuple(spacings), tuple(e[:2] for e in extents), tuple(periodic))


def _extent(name: str, extent: Sequence[float], min_points: int) -> tuple[float, float, int]:
    try:
        lo, hi, n = extent
        lo, hi = float(lo), float(hi)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be three real numbers (lo, hi, n), got {extent!r}") from None
    if not 0 < hi - lo < math.inf:
        raise ValueError(f"{name} needs finite ends with lo < hi, got lo = {lo} and hi = {hi}")
    return lo, hi, checks.integer(f"{name}'s number of points, at this accuracy,", n, min_points, MAX_POINTS)
