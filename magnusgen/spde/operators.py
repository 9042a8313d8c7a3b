"""Reading a SymPy expression in the fields as a linear differential operator, a source and nonlinear terms."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from .factors import axes_of, check_factor, check_symbols, jump_error, read_expression
from .grid import SpatialGrid

ZERO = sympy.S.Zero


class Flux(NamedTuple):
    """What stands inside a derivative along an axis."""

    axis: int
    formula: sympy.Expr


class Partial(NamedTuple):
    """A derivative of one field, with its order along each axis.

    With a `flux`, that factor stands inside the last derivative along the flux's axis, as D does in (D u_x)_x.
    """

    field: int
    orders: tuple[int, ...]
    flux: Flux | None = None

    def along(self, k: int) -> "Partial":
        return Partial(self.field, tuple(order + (i == k) for i, order in enumerate(self.orders)))


Operator = dict[Partial, sympy.Expr]  # stands for Σ factor · derivative


class Form(NamedTuple):
    """A linear operator on the fields, the terms without them, and the terms that are nonlinear in them."""

    operator: Operator
    source: sympy.Expr = ZERO
    nonlinear: sympy.Expr = ZERO  # in the symbols of `OperatorReader.meanings`

    @property
    def holds_fields(self) -> bool:
        return bool(self.operator) or self.nonlinear != 0

    @property
    def has_terms(self) -> bool:
        return self.holds_fields or not self.source.is_zero


class OperatorReader:
    """Reads expressions in the fields of one SPDE. Each derivative and each divergence in them becomes a symbol."""

    def __init__(self, fields: Sequence[sympy.Expr], grid: SpatialGrid, accuracy: int) -> None:
        self.grid, self.accuracy = grid, accuracy
        self._real = dict(zip(axes_of(fields[0]), grid.symbols))
        self.fields = [field.xreplace(self._real) for field in fields]
        self.meanings: dict[sympy.Dummy, Partial | Flux] = {}  # a Flux is the derivative of a nonlinear formula

    def symbol(self, meaning: Partial | Flux) -> sympy.Dummy:
        known = next((symbol for symbol, own in self.meanings.items() if own == meaning), None)
        if known is None:
            self.meanings[known := sympy.Dummy(self._label(meaning))] = meaning
        return known

    def value(self, field: int) -> sympy.Dummy:
        """Return the symbol of a field itself."""
        return self.symbol(Partial(field, (0,) * len(self.grid.symbols)))

    def _label(self, meaning: Partial | Flux) -> str:
        if isinstance(meaning, Flux):
            return f"({self.shown(meaning.formula)})_{self.grid.symbols[meaning.axis]}"
        along = "".join(x.name * order for x, order in zip(self.grid.symbols, meaning.orders))
        return self.fields[meaning.field].name + "_" * bool(along) + along

    def shown(self, formula: sympy.Expr) -> sympy.Expr:
        """Return a formula with names such as u_xx, for a message."""
        return formula.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in self.meanings})

    def held(self, formula: sympy.Basic) -> list[sympy.Dummy]:
        """Return the symbols of the fields and their derivatives that a formula holds."""
        free = formula.free_symbols
        return [symbol for symbol in self.meanings if symbol in free]

    def read(self, name: str, given: object) -> Form:
        """Split an expression into its three kinds of term. Errors cite `name`."""
        expression = read_expression(name, given, f"a SymPy expression in {self.fields[0]}").xreplace(self._real)
        form = self._split(self._in_symbols(name, expression, True))
        for factor in [*form.operator.values(), form.source, *(p.flux.formula for p in form.operator if p.flux)]:
            check_factor(name, factor, self.grid)
        self._check_nonlinear(name, form.nonlinear)
        return form

    def written(self, form: Form) -> sympy.Expr:
        """Return the sum of all terms of a form, in symbols."""
        return sympy.Add(form.source, form.nonlinear, *(c * self.symbol(p) for p, c in form.operator.items()))

    def _in_symbols(self, name: str, node: sympy.Basic, conserves: bool) -> sympy.Basic:
        """Replace the fields and their derivatives. If `conserves`, an outermost derivative keeps its flux."""
        if node in self.fields:
            return self.value(self.fields.index(node))
        if not node.has(*(field.func for field in self.fields)) and not node.has(sympy.Derivative):
            return node.doit() if node.has(sympy.Integral, sympy.Sum) else node
        if isinstance(node, sympy.Derivative):
            if not node.has(*self.fields) and not node.has(*self.grid.symbols):
                return node.doit()
            if not all(x in self.grid.symbols and count.is_Integer for x, count in node.variable_count):
                raise ValueError(f"{name} may differentiate {self.fields[0]} only along its axes, got {node}")
            found, axes = self._in_symbols(name, node.expr, False), list(map(self.grid.symbols.index, node.variables))
            for k in axes[:-1]:
                found = self.differentiated(name, found, k)
            return (self._divergence if conserves else self.differentiated)(name, found, axes[-1])
        if isinstance(node, AppliedUndef | sympy.Integral | sympy.Subs):
            raise ValueError(f"{name} may hold only {self.fields[0]} and its derivatives at one point, got {node}")
        return node.func(*(self._in_symbols(name, argument, conserves) for argument in node.args))

    def differentiated(self, name: str, formula: sympy.Expr, k: int) -> sympy.Expr:
        """Return the derivative along axis k by the product rule, which is false where a factor jumps."""
        if self.grid.jumps(formula, k):
            raise jump_error(name, self.shown(formula))
        inner = ((symbol, self.meanings[symbol]) for symbol in self.held(formula))
        slopes = (formula.diff(symbol) * self.symbol(own.along(k)) for symbol, own in inner if isinstance(own, Partial))
        return sympy.Add(formula.diff(self.grid.symbols[k]), *slopes)

    def _divergence(self, name: str, formula: sympy.Expr, k: int) -> sympy.Expr:
        """Return the derivative along axis k, with symbols for the terms that are taken as differences of fluxes."""
        form, x = self._split(formula), self.grid.symbols[k]
        kept = {p: c for p, c in form.operator.items() if c.has(x) and p.orders[k] <= 1 and self._has_fluxes(c, k)}
        found = [self.symbol(p.along(k)._replace(flux=Flux(k, c))) for p, c in kept.items()]
        form = form._replace(operator={p: c for p, c in form.operator.items() if p not in kept})
        if self.grid.jumps(form.source, k):
            ahead, behind = (form.source.xreplace({x: self.grid.shifted(k, shift)}) for shift in (0.5, -0.5))
            found, form = [*found, (ahead - behind) / self.grid.spacings[k]], form._replace(source=ZERO)
        if form.nonlinear != 0 and not any(map(self.order, self.held(form.nonlinear))):
            found, form = [*found, self.symbol(Flux(k, form.nonlinear))], form._replace(nonlinear=ZERO)
        return sympy.Add(*found, self.differentiated(name, self.written(form), k))

    def _has_fluxes(self, factor: sympy.Expr, k: int) -> bool:
        """Fluxes have accuracy 2 beside walls, so for a higher one a continuous factor takes the product rule."""
        return self.accuracy == 2 or self.grid.periodic[k] or self.grid.jumps(factor, k)

    def order(self, symbol: sympy.Dummy) -> int:
        meaning = self.meanings[symbol]
        return 1 if isinstance(meaning, Flux) else sum(meaning.orders)

    def _split(self, formula: sympy.Expr) -> Form:
        linear, nonlinear = self._parted(formula)
        symbols = self.held(linear)
        factors = {self.meanings[symbol]: self._slope(linear, symbol) for symbol in symbols}
        ordered = sorted(((p, c) for p, c in factors.items() if isinstance(p, Partial)), key=lambda pair: pair[0][:2])
        source = linear.xreplace(dict.fromkeys(symbols, ZERO))
        source = ZERO if sympy.expand_mul(source).is_zero else source
        return Form({p: c for p, c in ordered if not c.is_zero}, source, nonlinear)

    def _parted(self, formula: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the terms that are affine in the fields, and the others."""
        if self._is_affine(formula):
            return formula, ZERO
        outer, inner = formula.as_independent(*self.meanings, as_Add=False)
        if not inner.is_Add:
            return ZERO, formula
        linear, nonlinear = zip(*map(self._parted, inner.args))
        return outer * sympy.Add(*linear), outer * sympy.Add(*nonlinear)

    def _is_affine(self, formula: sympy.Expr) -> bool:
        symbols = self.held(formula)
        if any(isinstance(self.meanings[s], Flux) for s in symbols) or any(map(self.held, formula.atoms(Relational))):
            return False
        return not any(self.held(self._slope(formula, symbol)) for symbol in symbols)

    def _slope(self, formula: sympy.Expr, symbol: sympy.Dummy) -> sympy.Expr:
        slope = formula.diff(symbol)
        return sympy.expand_mul(slope) if self.held(slope) else slope

    def _check_nonlinear(self, name: str, formula: sympy.Expr) -> None:
        """Refuse nonlinear terms that hold a higher derivative, or that cannot be evaluated."""
        for term in sympy.Add.make_args(formula):
            if higher := [symbol.name for symbol in self.held(term) if self.order(symbol) > 1]:
                raise ValueError(
                    f"{name} has the term {self.shown(term)}, which is nonlinear and holds {higher[0]}; a nonlinear "
                    "term may hold only the fields and their first derivatives, so higher ones must enter linearly"
                )
        inner = (self.meanings[symbol] for symbol in self.held(formula))
        for each in [formula, *(meaning.formula for meaning in inner if isinstance(meaning, Flux))]:
            check_symbols(name, each, self.grid)
            self.grid.thinned([]).evaluate(each)
