"""The derivatives of one field on the whole grid, as sparse matrices and as the sources that its walls give."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np
import sympy
from scipy import sparse

from .factors import check_factor
from .grid import JUMPING, SpatialGrid
from .operators import Flux, Partial
from .stencils import Difference, GridLine
from .walls import Wall, wall_terms

ONE = sympy.S.One
LAYER_SAMPLES = (-3 / 8, -1 / 8, 1 / 8, 3 / 8)  # in spacings from a face, at which a diffusivity that may jump is read
INSULATING = sympy.Float(1e-100)  # is added to those readings, so that a layer which does not conduct stays finite

Term = tuple[sympy.Expr, sparse.csr_array]  # diag(factor) @ matrix


@dataclass(frozen=True)
class FieldStencils:
    """The derivatives of one field on the grid, with that field's walls."""

    grid: SpatialGrid
    walls: list[list[Wall]]  # as `by_slope` scales them
    lines: list[GridLine]
    side: str  # of first derivatives

    def terms(self, partial: Partial, factor: sympy.Expr, is_own_flow: bool = False) -> Iterator[Term]:
        """Yield the matrices of factor × derivative. `is_own_flow` says that it stands in this field's drift."""
        for inner, differences in self._differences(partial):
            for choice in product(*(self._closed(k, each, partial) for k, each in enumerate(differences))):
                weights, matrices = zip(*choice)
                yield math.prod(weights, start=factor * inner), on_grid(matrices)
        if is_own_flow and sum(partial.orders) == 1 and self.side == "central":
            k, speed = partial.orders.index(1), factor * (partial.flux.formula if partial.flux else 1)
            if "outflow" in self.lines[k].ends and not speed.has(sympy.I):
                along = [line.upwinding() if i == k else line.difference(0).inner for i, line in enumerate(self.lines)]
                yield sympy.Abs(speed), on_grid(along)

    def sources(self, partial: Partial, factor: sympy.Expr) -> Iterator[tuple[sympy.Expr, np.ndarray]]:
        """Yield what the values at the walls add to factor × derivative, as formulas times arrays on the grid."""
        for inner, differences in self._differences(partial):
            for value, weights in wall_terms(self.walls, partial.orders, differences):
                check_factor("boundary", value, self.grid)
                yield factor * inner * value, weights

    def _differences(self, partial: Partial) -> Iterator[tuple[sympy.Expr, list[Difference]]]:
        """Yield the derivative as a sum of factors, each times one difference along each axis."""
        side = self.side if sum(partial.orders) == 1 else "central"
        plain = [line.difference(order, side) for line, order in zip(self.lines, partial.orders)]
        if partial.flux is None:
            yield ONE, plain
            return
        (k, formula), order = partial.flux, partial.orders[partial.flux.axis]
        line = self.lines[k]
        if not self.grid.periodic[k] or self.grid.jumps(formula, k):
            line = replace(line, accuracy=2)
        for shift, difference in line.fluxes(order, side).items():
            yield (
                self._on_face(partial.flux, shift, order == 2 and line.accuracy == 2),
                [*plain[:k], difference, *plain[k + 1 :]],
            )

    def _on_face(self, flux: Flux, shift: float, is_diffusivity: bool) -> sympy.Expr:
        """Return the factor of a flux on a face. Layers in series have the harmonic mean of their diffusivities."""
        x = self.grid.symbols[flux.axis]

        def at(place: float) -> sympy.Expr:
            return flux.formula.xreplace({x: self.grid.shifted(flux.axis, place)})

        if not (is_diffusivity and any(part.has(x) for part in flux.formula.atoms(*JUMPING))):
            return at(shift)
        return len(LAYER_SAMPLES) / sympy.Add(*(1 / (at(shift + each) + INSULATING) for each in LAYER_SAMPLES))

    def _closed(self, k: int, difference: Difference, partial: Partial) -> Iterator[Term]:
        """Yield a difference along axis k, and then what each Robin wall adds to it: its slope depends on u."""
        yield ONE, difference.inner
        for end, wall in enumerate(self.walls[k]):
            if wall.kind == "robin" and difference.walls[:, end].any():
                if any(order and wall.a.has(x) for x, order in zip(self.grid.symbols, partial.orders)):
                    raise ValueError(
                        "boundary has a Robin wall whose a or b varies along it, beside a mixed derivative"
                    )
                yield -wall.a, sparse.csr_array(difference.walls[:, [end]]) @ self.lines[k].on_wall(end)[0]


def by_slope(wall: Wall, line: GridLine, end: int) -> Wall:
    """Scale a Robin condition so that the slope at the wall is its value, less a times the row of `on_wall`."""
    if wall.kind != "robin":
        return wall
    scale = wall.b + wall.a * line.on_wall(end)[1]
    if scale.is_zero:
        raise ValueError("boundary has a Robin wall that feeds u too fast for this grid; use more points")
    return wall._replace(a=wall.a / scale, b=wall.b / scale, value=wall.value / scale)


def on_grid(along_axes: Iterable[sparse.csr_array]) -> sparse.csr_array:
    return reduce(lambda left, right: sparse.kron(left, right, format="csr"), along_axes)
