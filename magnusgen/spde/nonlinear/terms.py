"""The nonlinear terms of an SPDE as formulas in a few arrays: the fields, their differences, and coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy
from scipy import sparse

from ...runtime.equations.coefficients import Coefficient, SparseFormula
from ...runtime.equations.equation import LinearSDE
from ...runtime.equations.field_noise import FieldNoise, lower_factor
from ..assembly import Assembly, column, summed, summed_columns
from ..derivatives import ONE, FieldStencils
from ..factors import check_factor
from ..operators import ZERO, Flux, OperatorReader, Partial
from ..statement import Statement
from ..walls import Wall

Formulas = tuple[sympy.Expr, ...]  # one for each field


class Link(NamedTuple):
    """A finite difference. `symbol` stands for `matrix` times the grid values of a formula without differences."""

    symbol: sympy.Symbol
    formula: sympy.Expr
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class NonlinearTerms:
    """du = drift dt + Σ_j noises[j] dZ_j + strengths dW(t, x), in Itô's sense and with independent Z_j.

    The formulas hold no symbols but `fields`, `coefficients` and those of `links`.
    """

    shape: tuple[int, ...]  # of the grid
    periodic: tuple[bool, ...]
    fields: tuple[sympy.Symbol, ...]
    coefficients: tuple[sympy.Symbol, ...]  # each stands for a formula in the axes, the time and parameters
    links: tuple[Link, ...]
    drift: Formulas
    noises: tuple[Formulas, ...]
    strengths: Formulas
    unit_noise: FieldNoise | None  # W(t, x) for one field, if any strength is not zero
    is_smoothed: tuple[bool, ...]  # whether each field's drift has derivatives, which need it to be smooth on the grid

    @property
    def n_field_noises(self) -> int:
        return sum(g != 0 for g in self.strengths) * self.unit_noise.n_noises if self.unit_noise else 0

    @property
    def n_multiplying(self) -> int:
        """The number of noises that hold the fields, in which the field noise counts once."""
        return sum(any(g != 0 for g in noise) for noise in (*self.noises, self.strengths))

    @property
    def is_white(self) -> bool:
        """Whether a noise that is white in space multiplies a field."""
        return self.unit_noise is not None and self.unit_noise.basis is None and self.unit_noise.spectrum is None

    @property
    def has_rough_noise(self) -> bool:
        """Whether a noise holds a derivative, or one field's noise holds another field, where steps have order ½."""
        crossed = (g.has(*(set(self.fields) - {u})) for u, g in zip(self.fields, self.strengths))
        return any(crossed) or any(g.has(link.symbol) for noise in self.noises for g in noise for link in self.links)

    @property
    def formulas(self) -> list[sympy.Expr]:
        noises = (g for noise in self.noises for g in noise)
        return [*self.drift, *noises, *self.strengths, *(link.formula for link in self.links)]


def nonlinear_terms(
    rest: Statement, reader: OperatorReader, assembly: Assembly, unit_noise: FieldNoise | None, linear: LinearSDE
) -> tuple[NonlinearTerms, tuple[Coefficient, ...]]:
    """Return the terms, and the value on the grid of each of their coefficients."""
    builder, fields = _TermBuilder(reader, assembly), tuple(map(reader.value, range(len(rest.drift))))
    drift, *noises, strengths = (
        sympy.Matrix(list(map(reader.written, part))) for part in (rest.drift, *rest.noises, rest.field_noise)
    )
    if linear.correlation is not None:
        mixing = lower_factor(linear.correlation).T.tolist()
        noises = [sum((c * g for c, g in zip(row, noises) if c), 0 * drift) for row in mixing]
    if linear.calculus == "stratonovich":
        _check_stratonovich(reader, noises, strengths)
        drift += sum((g.jacobian(fields) * g for g in noises), 0 * drift) / 2
    drift, *noises, strengths = (tuple(map(builder.on_arrays, part)) for part in (drift, *noises, strengths))
    terms = NonlinearTerms(
        assembly.grid.shape, assembly.grid.periodic, fields, tuple(builder.coefficients), tuple(builder.links), drift,
        tuple(noises), strengths, unit_noise if any(g != 0 for g in strengths) else None,
        tuple(any(map(reader.order, reader.held(reader.written(form)))) for form in assembly.drift),
    )  # fmt: skip
    return terms, tuple(builder.coefficients.values())


def _check_stratonovich(reader: OperatorReader, noises: Sequence[sympy.Matrix], strengths: sympy.Matrix) -> None:
    if any(g != 0 for g in strengths):
        raise ValueError("a field_noise that holds u is in Itô's sense; leave calculus out, and give the Itô form")
    for g in (g for noise in noises for g in noise):
        if any(map(reader.order, reader.held(g))) or any(g.diff(u).has(sympy.Derivative) for u in reader.held(g)):
            raise ValueError(
                f"calculus='stratonovich' cannot be converted for the noise {reader.shown(g)} of a nonlinear equation, "
                "since its correction is nonlinear in a second derivative or has a kink; give the Itô form"
            )


class _TermBuilder:
    """Collects the links and the coefficients that formulas need."""

    def __init__(self, reader: OperatorReader, assembly: Assembly) -> None:
        self.reader, self.assembly, self.grid = reader, assembly, assembly.grid
        self.links: list[Link] = []
        self.coefficients: dict[sympy.Symbol, Coefficient] = {}
        self._known: dict[sympy.Basic, sympy.Expr] = {}

    def on_arrays(self, node: sympy.Basic) -> sympy.Basic:
        """Return a formula with links in place of its derivatives, and coefficients for its parts without fields."""
        if not node.free_symbols:
            return node
        if node not in self._known:
            self._known[node] = self._rewritten(node)
        return self._known[node]

    def _rewritten(self, node: sympy.Basic) -> sympy.Basic:
        held = self.reader.held(node)
        if not held and isinstance(node, sympy.Expr):
            check_factor("a nonlinear term", node, self.grid)
            return self._coefficient([(node, np.ones(1))])
        if node.is_Symbol:
            return self._derivative(self.reader.meanings[node]) if self.reader.order(node) else node
        if node.is_Add or node.is_Mul:
            outer, inner = node.as_independent(*held, as_Add=node.is_Add)
            return node.func(self.on_arrays(outer), *map(self.on_arrays, node.func.make_args(inner)))
        return node.func(*map(self.on_arrays, node.args))

    def _coefficient(self, terms: Sequence[tuple[sympy.Expr, np.ndarray]]) -> sympy.Expr:
        if not terms:
            return ZERO
        columns = [(factor, column(self.grid, weights)) for factor, weights in terms]
        self.coefficients[symbol := sympy.Dummy()] = summed_columns(self.grid, columns)
        return symbol

    def _derivative(self, meaning: Partial | Flux) -> sympy.Expr:
        if isinstance(meaning, Partial):
            return self._linked(self.assembly.stencils[meaning.field], meaning, self.reader.value(meaning.field))
        if (stencils := self._flux_stencils(meaning)) is None:
            return self.on_arrays(self.reader.differentiated("a nonlinear term", meaning.formula, meaning.axis))
        plain = Partial(0, (0,) * len(self.grid.shape))
        return self._linked(stencils, plain.along(meaning.axis), self.on_arrays(meaning.formula))

    def _linked(self, stencils: FieldStencils, partial: Partial, formula: sympy.Expr) -> sympy.Expr:
        """Return a derivative of the formula as links, plus what the values at the walls add."""
        matrix = summed(self.grid, stencils.terms(partial, ONE), 1, self.grid.size)
        found = self._coefficient(list(stencils.sources(partial, ONE)))
        for factor, own in matrix.terms if isinstance(matrix, SparseFormula) else [(ONE, matrix)]:
            self.links.append(Link(sympy.Dummy(), formula, own))
            found += self.links[-1].symbol * self.on_arrays(factor)
        return found

    def _flux_stencils(self, flux: Flux) -> FieldStencils | None:
        """Return the stencils for a nonlinear flux as if it were a field, or None if the walls do not determine it."""
        (k, formula), symbols = flux, self.reader.held(flux.formula)
        own = [self.assembly.stencils[self.reader.meanings[symbol][0]] for symbol in symbols]

        def wall(walls: Sequence[Wall]) -> Wall | None:
            first = walls[0]
            if first.kind == "dirichlet":
                on_wall = formula.xreplace({symbol: each.value for symbol, each in zip(symbols, walls)})
                return first._replace(value=on_wall.subs(first.axis, first.place))
            is_flat = all(each.kind != "robin" and each.value.is_zero for each in walls)
            return first if is_flat and (first.kind == "periodic" or not formula.has(first.axis)) else None

        pair = [found for walls in zip(*(each.walls[k] for each in own)) if (found := wall(walls))]
        if len(pair) < 2:
            return None
        return replace(own[0], walls=[*own[0].walls[:k], pair, *own[0].walls[k + 1 :]])
