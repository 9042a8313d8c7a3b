"""Reading a SymPy expression in u as a linear differential operator."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import sympy
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from ..symbolic.symbols import t
from .grid import SpatialGrid, noises_in

# {(order along each axis): factor} stands for Σ factor · ∂^orders u.
Operator = dict[tuple[int, ...], sympy.Expr]

# A factor that is finite at none of these (t, W) is singular in space. The times of the solve are not known yet.
_PROBES = ((0.0, 0.0), (0.37, 0.29), (2.3, -0.61), (171.0, 1.7), (-1.3, 0.0))


class Affine(NamedTuple):
    """A linear operator on u, together with the source, which is the sum of the terms without u."""

    operator: Operator
    source: sympy.Expr


def axes_of(u: object) -> tuple[sympy.Symbol, ...]:
    """Return the arguments of u other than time, after checking that they can be the axes of a grid."""
    if not isinstance(u, AppliedUndef):
        raise TypeError(f'u must be an unknown function of the axes, such as sympy.Function("u")(x), got {u!r}')
    axes = tuple(axis for axis in u.args if axis != t)
    if not 1 <= len(axes) <= 3 or not all(axis.is_Symbol for axis in axes) or len(set(map(str, axes))) < len(axes):
        raise ValueError(f"u must have one to three different symbols as its arguments, got {u}")
    if t.name in map(str, axes):
        raise ValueError(f"u has an axis named {t.name}, which is the name of time; leave it out of {u}")
    return axes


def _expression(name: str, value: object, wanted: str) -> sympy.Expr:
    if isinstance(value, int | float | complex | np.number) and not isinstance(value, bool):
        value = sympy.S(value)
    if not isinstance(value, sympy.Expr) or value.is_Matrix:
        raise TypeError(f"{name} must be {wanted}, got {type(value).__name__}")
    if value.has(sympy.nan, sympy.zoo):
        raise ValueError(f"{name} is not finite, got {value}")
    return value


def read_formula(
    name: str, value: object, u: sympy.Expr, grid: SpatialGrid, fixed: Mapping[sympy.Symbol, float] | None = None
) -> sympy.Expr:
    """Read a number or a formula without u, in the grid's symbols. Those in `fixed` are replaced by numbers."""
    formula = _expression(name, value, "a number or a SymPy expression")
    if formula.has(u.func):
        raise ValueError(f"{name} may not hold {u.func}, got {formula}")
    formula = formula.xreplace(dict(zip(axes_of(u), grid.symbols))).doit()
    check_factor(name, formula, grid)
    return formula.subs(fixed or {})


def read_operator(name: str, given: object, u: sympy.Expr, grid: SpatialGrid) -> Affine:
    """Split an expression into the factors of u and of its derivatives, and a source. Errors cite `name`."""
    expression = _expression(name, given, f"a SymPy expression in {u}")
    real = dict(zip(axes_of(u), grid.symbols))
    field = u.xreplace(real)
    expanded = expression.xreplace(real)
    if any(derivative.expr != field for derivative in expanded.atoms(sympy.Derivative)):
        expanded = expanded.doit()
    orders = {field: (0,) * len(real)} | {
        d: _orders(d, grid) for d in expanded.atoms(sympy.Derivative) if d.expr == field
    }
    if any(sum(order) != d.derivative_count for d, order in orders.items() if d != field):
        raise ValueError(f"{name} may differentiate {u} only along its axes, got {expression}")
    unknowns = {order: sympy.Dummy() for order in sorted(set(orders.values()))}
    form = expanded.xreplace({term: unknowns[order] for term, order in orders.items()})
    if form.has(u.func) or any(integral.has(*unknowns.values()) for integral in form.atoms(sympy.Integral)):
        raise ValueError(f"{name} may hold only {u} and its derivatives at one point, got {expression}")
    factors = _linear_factors(f"{name} = {expression} is not linear in {u}", form, list(unknowns.values()))
    operator = {order: factor for order, factor in zip(unknowns, factors) if not factor.is_zero}
    source = form.xreplace(dict.fromkeys(unknowns.values(), sympy.S.Zero))
    source = sympy.S.Zero if sympy.expand_mul(source).is_zero else source
    for factor in [*operator.values(), source]:
        check_factor(name, factor, grid)
    return Affine(operator, source)


def _orders(derivative: sympy.Derivative, grid: SpatialGrid) -> tuple[int, ...]:
    """Return how many times a derivative is taken along each axis."""
    counts = [(x, int(count)) for x, count in derivative.variable_count if count.is_Integer]
    return tuple(sum(count for x, count in counts if x == axis) for axis in grid.symbols)


def _linear_factors(refusal: str, form: sympy.Expr, unknowns: list[sympy.Dummy]) -> list[sympy.Expr]:
    """Return the factor of each unknown in `form`, or raise `refusal` if the form is not linear in them."""
    factors = [form.diff(unknown) for unknown in unknowns]
    factors = [sympy.expand_mul(factor) if factor.has(*unknowns) else factor for factor in factors]
    if any(part.has(*unknowns) for part in [*factors, *form.atoms(Relational)]):
        raise ValueError(f"{refusal}: each term must be a factor times u or one of its derivatives")
    return factors


def check_factor(name: str, factor: sympy.Expr, grid: SpatialGrid) -> None:
    """Refuse a factor that depends on anything unknown, or that is singular at a point of the grid."""
    if not factor.is_zero:
        _check_symbols(name, factor, grid)
        _check_finite(name, factor, grid.thinned([factor]))


def _check_symbols(name: str, factor: sympy.Expr, grid: SpatialGrid) -> None:
    noises, taken = noises_in(factor), {t.name, *map(str, grid.symbols)}
    unknown = {p for p in grid.parameters_in(factor) if p.name in taken} | (factor.atoms(AppliedUndef) - noises)
    unknown |= {w for w in noises if w.args != (t,)} | factor.atoms(sympy.Derivative, sympy.Integral)
    if unknown:
        raise ValueError(
            f"{name} depends on {', '.join(sorted(map(str, unknown)))}; a factor may depend only on "
            f"{', '.join(map(str, grid.symbols))}, mg.t, mg.W(mg.t) and parameters with other names"
        )
    if factor.has(sympy.DiracDelta):
        raise ValueError(f"{name} differentiates a factor that jumps, giving {factor}; smooth the jump")


def _check_finite(name: str, factor: sympy.Expr, grid: SpatialGrid) -> None:
    finite = np.zeros(grid.size, bool)
    for time, noise in _PROBES if factor.has(t) else _PROBES[:1]:
        finite |= np.isfinite(grid.evaluate(factor, time, noise))
        if finite.all():
            return
    raise ValueError(f"{name} has the factor {factor}, which is not finite at {grid.describe(int(finite.argmin()))}")
