"""The boundary conditions at the ends of each axis, and the sources that their values become."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

from ..runtime.base import checks
from ..runtime.equations.inputs import EntryLike, NameLike
from .grid import SpatialGrid
from .operators import read_formula
from .stencils import Difference

KINDS = ("dirichlet", "neumann", "periodic")

# One end is a kind, or a kind and a value. An axis has one such for both ends, or a pair.
EndLike: TypeAlias = str | tuple[str, EntryLike]
EndsLike: TypeAlias = EndLike | Sequence[EndLike]
BoundaryLike: TypeAlias = EndsLike | Mapping[str, EndsLike] | Mapping[NameLike, EndsLike]


class End(NamedTuple):
    """The condition at one end of an axis, as the user gave it. Errors cite `name`."""

    name: str
    kind: str
    value: object


class Wall(NamedTuple):
    """The condition that u, or at a Neumann wall its derivative along `axis`, equals `value` at `place`."""

    axis: sympy.Symbol
    place: float
    kind: str
    value: sympy.Expr

    def trace(self, formula: sympy.Expr) -> sympy.Expr:
        """Return the value that this wall would have if u were the given formula."""
        return (formula.diff(self.axis) if self.kind == "neumann" else formula).subs(self.axis, self.place)


def read_ends(boundary: object, axes: Sequence[sympy.Symbol]) -> list[tuple[End, End]]:
    """Return the conditions at the low and the high end of each axis."""
    if not isinstance(boundary, Mapping):
        return [_pair("boundary", boundary)] * len(axes)
    by_name = {str(axis): given for axis, given in boundary.items()}
    if len(boundary) != len(axes) or set(by_name) != set(map(str, axes)):
        names = ", ".join(map(str, axes))
        raise ValueError(f"boundary must have one entry for each of u's arguments ({names}), got {list(boundary)}")
    return [_pair(f"boundary[{axis}]", by_name[str(axis)]) for axis in axes]


def _pair(name: str, given: object) -> tuple[End, End]:
    match given:
        case [first, str() | list() | tuple() as second]:
            low, high = _end(name, first), _end(name, second)
        case _:
            low = high = _end(name, given)
    if (low.kind == "periodic") != (high.kind == "periodic"):
        raise ValueError(f"{name} must be periodic at both ends or at neither, got {checks.show(given)}")
    return low, high


def _end(name: str, given: object) -> End:
    kind, value = given if isinstance(given, list | tuple) and len(given) == 2 else (given, None)
    kind = checks.choice(name, kind, KINDS)
    if kind == "periodic" and value is not None:
        raise ValueError(f"{name} gives a boundary value on a periodic axis, which has no walls; leave the value out")
    return End(name, kind, 0 if value is None else value)


def walls_on(grid: SpatialGrid, ends: Sequence[tuple[End, End]], u: sympy.Expr) -> list[list[Wall]]:
    """Return the two walls of each axis. A value may hold its own axis, so that one formula serves every wall."""
    return [
        [
            Wall(
                axis,
                place,
                end.kind,
                read_formula(f"{end.name}'s value", end.value, u, grid.at(k, place), {axis: place}),
            )
            for end, place in zip(pair, extent)
        ]
        for k, (axis, pair, extent) in enumerate(zip(grid.symbols, ends, grid.extents))
    ]


def wall_terms(
    walls: Sequence[Sequence[Wall]], orders: tuple[int, ...], differences: Sequence[Difference]
) -> Iterator[tuple[sympy.Expr, np.ndarray]]:
    """Yield what the walls add to the derivative of these orders, as formulas times arrays that broadcast on the grid.

    A mixed derivative also differentiates each value along its wall. Two walls then both count their common edge,
    which is taken off again.
    """
    for choice in product(*([None, 0, 1] if order else [None] for order in orders)):
        met = [(k, end) for k, end in enumerate(choice) if end is not None]
        if not met:
            continue
        value, weights = walls[met[0][0]][met[0][1]].value, np.array(-1.0)
        for k, end in met:
            value = value if k == met[0][0] else walls[k][end].trace(value)
            weights = -weights * differences[k].walls[:, end].reshape(-1, *[1] * (len(orders) - 1 - k))
        for pair, order, chosen in zip(walls, orders, choice):
            value = value.diff(pair[0].axis, order) if chosen is None else value
        if not value.is_zero:
            yield value, weights
