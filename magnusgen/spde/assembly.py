"""From operators, sources and walls to the matrices and offsets of an equation."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import sympy
from scipy import sparse

from ..runtime.equations.coefficients import SparseFormula
from ..symbolic.symbols import t
from .derivatives import ONE, FieldStencils, Term, by_slope, on_grid
from .grid import SpatialGrid
from .operators import Form
from .stencils import GridLine
from .walls import Wall


class Assembly:
    """Builds the sparse matrix and the offset of each part of an SPDE by finite differences.

    A part has a form for each field. `parts` holds the drift, and then each noise and the field noise.
    """

    def __init__(
        self, grid: SpatialGrid, walls: Sequence[list[list[Wall]]], parts: Sequence[Sequence[Form]], accuracy: int,
        side: str,
    ) -> None:  # fmt: skip
        self.grid, self.drift, self.n_fields = grid, parts[0], len(walls)
        forms = [form for part in parts for form in part]
        is_even = [_is_even(grid, k, walls, forms) for k in range(len(grid.shape))]
        self.stencils = []
        for field, own in enumerate(walls):
            lines = [
                GridLine(n, h, (low.kind, high.kind), accuracy, self._is_damped(field, k), is_even[k])
                for k, (n, h, (low, high)) in enumerate(zip(grid.shape, grid.spacings, own))
            ]
            scaled = [[by_slope(wall, line, end) for end, wall in enumerate(pair)] for pair, line in zip(own, lines)]
            self.stencils.append(FieldStencils(grid, scaled, lines, side))

    def _is_damped(self, field: int, k: int) -> bool:
        """Return whether a field's drift has its second derivative along axis k with a real factor, as in diffusion."""
        second = tuple(2 * (i == k) for i in range(len(self.grid.shape)))
        factor = leading(self.drift[field], field).get(second)
        return factor is not None and np.isrealobj(self.grid.thinned([factor]).evaluate(factor, time=0.37))

    def matrix(self, part: Sequence[Form], is_drift: bool = False) -> sparse.csr_array | SparseFormula:
        """Return the matrix of this part's operator, as a formula if it depends on time or parameters."""
        terms = (
            (weight, self._block(matrix, row, partial.field, self.n_fields))
            for row, form in enumerate(part)
            for partial, factor in form.operator.items()
            for weight, matrix in self.stencils[partial.field].terms(partial, factor, is_drift and partial.field == row)
        )
        return summed(self.grid, terms, self.n_fields, self.n_fields * self.grid.size)

    def offset(self, part: Sequence[Form]) -> np.ndarray | SparseFormula | None:
        """Return the sources plus what the values at the walls add, or None if there is neither."""
        terms = [
            (factor, self._block(column(self.grid, weights), row, 0, 1))
            for row, form in enumerate(part)
            for factor, weights in self._sources(form)
        ]
        return summed_columns(self.grid, terms, self.n_fields) if terms else None

    def _sources(self, form: Form) -> Iterator[tuple[sympy.Expr, np.ndarray]]:
        if not form.source.is_zero:
            yield from ((term, np.ones(1)) for term in sympy.Add.make_args(form.source))
        for partial, factor in form.operator.items():
            yield from self.stencils[partial.field].sources(partial, factor)

    def _block(self, matrix: sparse.csr_array, row: int, place: int, n_columns: int) -> sparse.csr_array:
        if self.n_fields == 1:
            return matrix
        return on_grid([sparse.csr_array(([1.0], ([row], [place])), shape=(self.n_fields, n_columns)), matrix])


def leading(form: Form, field: int) -> dict[tuple[int, ...], sympy.Expr]:
    """Return the factor of each derivative of one field, with a flux counted as its highest derivative alone."""
    found: dict[tuple[int, ...], sympy.Expr] = {}
    for (own, orders, flux), factor in form.operator.items():
        if own == field:
            found[orders] = found.get(orders, 0) + factor * (flux.formula if flux else 1)
    return found


def _is_even(grid: SpatialGrid, k: int, walls: Sequence[list[list[Wall]]], forms: Sequence[Form]) -> bool:
    """Return whether the equation is its own mirror image along axis k, with no flow through a Neumann wall."""
    formulas = [wall.value for own in walls for pair in own for wall in pair]
    formulas += [formula for form in forms for formula in (form.source, *form.operator.values())]
    return (
        not any(p.orders[k] % 2 or p.flux for form in forms for p in form.operator)
        and not any(formula.has(grid.symbols[k]) for formula in formulas)
        and all(form.nonlinear == 0 for form in forms)
        and all(w.kind == "dirichlet" or (w.kind == "neumann" and w.value.is_zero) for own in walls for w in own[k])
    )


def column(grid: SpatialGrid, weights: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(np.broadcast_to(weights, grid.shape).reshape(-1, 1))


def summed(grid: SpatialGrid, terms: Iterable[Term], n_fields: int, n_columns: int) -> sparse.csr_array | SparseFormula:
    """Return Σ diag(factor) @ matrix. All that depends on neither time nor parameters goes into the matrices."""
    merged = dict[sympy.Expr, sparse.csr_array]()
    for factor, matrix in terms:
        fixed, varying = factor.as_independent(t, *grid.parameters_in(factor), as_Add=False)
        scaled = sparse.diags_array(np.tile(grid.evaluate(fixed), n_fields)) @ matrix
        merged[varying] = merged[varying] + scaled if varying in merged else scaled
    for matrix in merged.values():
        matrix.sum_duplicates()
    if set(merged) <= {ONE}:
        return merged.get(ONE, sparse.csr_array((n_fields * grid.size, n_columns)))
    return SparseFormula(tuple(merged.items()), grid.coordinates(merged, n_fields))


def summed_columns(grid: SpatialGrid, terms: Iterable[Term], n_fields: int = 1) -> np.ndarray | SparseFormula:
    """Return the like of `summed` for a vector."""
    total = summed(grid, terms, n_fields, 1)
    return total if isinstance(total, SparseFormula) else total.toarray().ravel()
