"""The boundary conditions at the ends of each axis, and the sources that their values become."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

from ..runtime.base import checks
from ..runtime.equations.inputs import EntryLike, NameLike
from .factors import read_formula
from .grid import SpatialGrid
from .stencils import Difference

KINDS = ("dirichlet", "neumann", "periodic", "robin", "outflow")

# One end is a kind, or a kind and a value. An axis has one such for both ends, or a pair.
EndLike: TypeAlias = str | tuple[str, EntryLike | tuple[EntryLike, EntryLike, EntryLike]]
EndsLike: TypeAlias = EndLike | Sequence[EndLike]
WallsLike: TypeAlias = EndsLike | Mapping[str, EndsLike] | Mapping[NameLike, EndsLike]  # of one field
BoundaryLike: TypeAlias = WallsLike | Mapping[sympy.Expr, WallsLike]


class End(NamedTuple):
    """The condition a u + b u′ = value at one end of an axis, as the user gave it. Errors cite `name`."""

    name: str
    kind: str
    a: object
    b: object
    value: object


class Wall(NamedTuple):
    """The condition that a u + b u′ equals `value` at `place`, where u′ is the derivative along `axis`."""

    axis: sympy.Symbol
    place: float
    kind: str
    a: sympy.Expr
    b: sympy.Expr
    value: sympy.Expr

    def trace(self, formula: sympy.Expr) -> sympy.Expr:
        """Return the value that this wall would have if u were the given formula."""
        return (self.a * formula + self.b * formula.diff(self.axis)).subs(self.axis, self.place)


Ends = list[tuple[End, End]]  # of one field, at the low and the high end of each axis


def read_boundary(boundary: object, fields: Sequence[sympy.Expr], axes: Sequence[sympy.Symbol]) -> list[Ends]:
    """Return the conditions of each field. A dict has either the fields or the axes as its keys."""
    names = [field.name for field in fields]
    by_name = {getattr(key, "name", key): v for key, v in boundary.items()} if isinstance(boundary, Mapping) else {}
    if not by_name.keys() & (set(names) - set(map(str, axes))):
        return [_read_ends("boundary", boundary, axes)] * len(fields)
    if set(by_name) != set(names):
        raise ValueError(f"boundary must have one entry for each field ({', '.join(names)}), got {list(by_name)}")
    return [_read_ends(f"boundary[{name}]", by_name[name], axes) for name in names]


def _read_ends(name: str, boundary: object, axes: Sequence[sympy.Symbol]) -> Ends:
    if not isinstance(boundary, Mapping):
        return [_pair(name, boundary)] * len(axes)
    by_name = {str(axis): given for axis, given in boundary.items()}
    if len(boundary) != len(axes) or set(by_name) != set(map(str, axes)):
        names = ", ".join(map(str, axes))
        raise ValueError(f"{name} must have one entry for each of u's arguments ({names}), got {list(boundary)}")
    return [_pair(f"{name}[{axis}]", by_name[str(axis)]) for axis in axes]


def _pair(name: str, given: object) -> tuple[End, End]:
    match given:
        case [first, str() | [str(), *_] as second]:
            low, high = _end(name, first), _end(name, second)
        case _:
            low = high = _end(name, given)
    if (low.kind == "periodic") != (high.kind == "periodic"):
        raise ValueError(f"{name} must be periodic at both ends or at neither, got {checks.show(given)}")
    return low, high


def _end(name: str, given: object) -> End:
    kind, value = given if isinstance(given, list | tuple) and len(given) == 2 else (given, None)
    kind = checks.choice(name, kind, KINDS)
    match kind, value:
        case "robin", [a, b, value]:
            return End(name, "robin", a, b, value)
        case "robin", _:
            raise ValueError(
                f'{name} must be ("robin", (a, b, value)) for a u + b u_x = value, got {checks.show(given)}'
            )
        case "periodic" | "outflow", value if value is not None:
            where = "a periodic axis, which has no walls" if kind == "periodic" else "an outflow, which takes none"
            raise ValueError(f"{name} gives a boundary value on {where}; leave the value out")
    return End(name, kind, int(kind == "dirichlet"), int(kind != "dirichlet"), 0 if value is None else value)


def shared_kinds(ends: Sequence[Ends], axes: Sequence[sympy.Symbol]) -> list[tuple[str, str]]:
    """Return the kinds that lay out the grid of all fields. Where they differ, the wall lies as a Robin wall does."""

    def shared(k: int, end: int) -> str:
        kinds = {own[k][end].kind for own in ends}
        if "periodic" in kinds and len(kinds) > 1:
            raise ValueError(f"boundary must be periodic along {axes[k]} for all fields or for none")
        return kinds.pop() if len(kinds) == 1 else "robin"

    return [(shared(k, 0), shared(k, 1)) for k in range(len(axes))]


def walls_on(
    grid: SpatialGrid, ends: Ends, kinds: Sequence[tuple[str, str]], fields: Sequence[sympy.Expr]
) -> list[list[Wall]]:
    """Return one field's two walls on each axis. A value may hold its own axis, so one formula serves every wall."""

    def wall(k: int, end: End, place: float, shared: str) -> Wall:
        axis, given = grid.symbols[k], {"a": end.a, "b": end.b, "value": end.value}
        a, b, value = (
            read_formula(f"{end.name}'s {name}", formula, fields, grid.at(k, place), {axis: place})
            for name, formula in given.items()
        )
        if a.is_zero and b.is_zero:
            raise ValueError(f"{end.name} has a = b = 0, which is no condition on u")
        return Wall(axis, place, shared if end.kind == "dirichlet" else end.kind, a, b, value)

    return [list(map(wall, (k, k), ends[k], extent, kinds[k])) for k, extent in enumerate(grid.extents)]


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
