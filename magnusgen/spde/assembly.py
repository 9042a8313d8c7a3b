"""From operators, sources and walls to the matrices and offsets of an equation."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
import sympy
from scipy import sparse

from ..runtime.equations.coefficients import SparseFormula
from ..symbolic.symbols import t
from .grid import SpatialGrid
from .operators import Affine, check_factor
from .stencils import Difference, GridLine
from .walls import Wall, wall_terms

Term = tuple[sympy.Expr, sparse.csr_array]  # diag(factor) @ matrix


class Assembly:
    """Builds the sparse matrix and the offset of each part of an SPDE by finite differences.

    `parts` holds the drift and then each noise, and `strength` multiplies the field noise.
    """

    def __init__(
        self, grid: SpatialGrid, walls: list[list[Wall]], parts: Sequence[Affine], strength: sympy.Expr | None,
        accuracy: int, first_derivative: str,
    ) -> None:  # fmt: skip
        self.grid, self.walls, self.parts, self.first_derivative = grid, walls, parts, first_derivative
        self.formulas = [wall.value for pair in walls for wall in pair] + [strength or sympy.S.Zero]
        self.formulas += [formula for part in parts for formula in (part.source, *part.operator.values())]
        self.lines = [
            GridLine(n, h, (low.kind, high.kind), accuracy, self._is_damped(k), self._is_even(k))
            for k, (n, h, (low, high)) in enumerate(zip(grid.shape, grid.spacings, walls))
        ]

    def _is_damped(self, k: int) -> bool:
        """Return whether the drift has a second derivative along axis k with a real factor, as diffusion does."""
        factor = self.parts[0].operator.get(tuple(2 * (i == k) for i in range(len(self.walls))))
        return factor is not None and np.isrealobj(self.grid.thinned([factor]).evaluate(factor, time=0.37))

    def _is_even(self, k: int) -> bool:
        """Return whether the equation is its own mirror image along axis k, with no flow through a Neumann wall."""
        return (
            not any(orders[k] % 2 for part in self.parts for orders in part.operator)
            and not any(formula.has(self.grid.symbols[k]) for formula in self.formulas)
            and all(wall.value.is_zero for wall in self.walls[k] if wall.kind == "neumann")
        )

    def _differences(self, orders: tuple[int, ...]) -> list[Difference]:
        side = self.first_derivative if sum(orders) == 1 else "central"
        return [line.difference(order, side) for line, order in zip(self.lines, orders)]

    def matrix(self, part: Affine) -> sparse.csr_array | SparseFormula:
        """Return the matrix of this part's operator, as a formula if it depends on time or parameters."""

        def on_grid(orders: tuple[int, ...]) -> sparse.csr_array:
            along_axes = (difference.inner for difference in self._differences(orders))
            return reduce(lambda left, right: sparse.kron(left, right, format="csr"), along_axes)

        return self._sum(((factor, on_grid(orders)) for orders, factor in part.operator.items()), self.grid.size)

    def offset(self, part: Affine) -> np.ndarray | SparseFormula | None:
        """Return the source plus what the values at the walls add, or None if there is neither."""
        terms = [(factor, self._column(weights)) for factor, weights in self._sources(part)]
        if not terms:
            return None
        total = self._sum(terms, 1)
        return total if isinstance(total, SparseFormula) else total.toarray().ravel()

    def _sources(self, part: Affine) -> Iterator[tuple[sympy.Expr, np.ndarray]]:
        if not part.source.is_zero:
            yield from ((term, np.ones(1)) for term in sympy.Add.make_args(part.source))
        for orders, factor in part.operator.items():
            for value, weights in wall_terms(self.walls, orders, self._differences(orders)):
                check_factor("boundary", value, self.grid)
                yield factor * value, weights

    def _column(self, weights: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(np.broadcast_to(weights, self.grid.shape).reshape(-1, 1))

    def _sum(self, terms: Iterable[Term], columns: int) -> sparse.csr_array | SparseFormula:
        """Return Σ diag(factor) @ matrix. All that depends on neither time nor parameters goes into the matrices."""
        grid, merged = self.grid, dict[sympy.Expr, sparse.csr_array]()
        for factor, matrix in terms:
            fixed, varying = factor.as_independent(t, *grid.parameters_in(factor), as_Add=False)
            scaled = sparse.diags_array(grid.evaluate(fixed)) @ matrix
            merged[varying] = merged[varying] + scaled if varying in merged else scaled
        for matrix in merged.values():
            matrix.sum_duplicates()
        if set(merged) <= {sympy.S.One}:
            return merged.get(sympy.S.One, sparse.csr_array((grid.size, columns)))
        return SparseFormula(tuple(merged.items()), grid.coordinates)
