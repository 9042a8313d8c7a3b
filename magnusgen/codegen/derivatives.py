"""The derivatives of a coefficient's formulas in a parameter."""

from functools import lru_cache

import sympy

from ..symbolic.symbols import t
from .formulas import Axes, Entries, parameter_symbols
from .precise import special_cases, undefined_where
from .terms import terms

# These functions are continuous, or else have jumps that `_moves_a_jump` knows.
STEPS = (sympy.Heaviside, sympy.sign, sympy.floor, sympy.ceiling, sympy.frac, sympy.Mod)
PLAIN = (
    *STEPS,
    sympy.Piecewise,
    sympy.Abs,
    sympy.exp,
    sympy.sin,
    sympy.cos,
    sympy.sinh,
    sympy.cosh,
    sympy.tanh,
    sympy.erf,
)


def derivatives(name: str, entries: Entries, axes: Axes, parameter: str, unit: str, reals: tuple[str, ...]) -> Entries:
    """Return ∂/∂parameter of each entry of the coefficient `name`, times a new parameter called `unit`.

    `reals` names the parameters whose values are real, which `Abs` and `sign` need to know.
    """
    real = sympy.Symbol(parameter, real=True)
    made_real = {s: sympy.Symbol(s.name, real=True) for s in parameter_symbols(entries, axes) if s.name in reals}
    parts, scale = terms(entries), sympy.Symbol(unit, positive=True)
    plain = [factor.xreplace(made_real) for factor in parts.factors]
    found = [scale * _derivative(factor, real) for factor in plain]
    may_jump = any(_moves_a_jump(factor, real, axes) for factor in plain)  # the jumps of two terms may cancel
    if may_jump and any(_moves_a_jump(entry.xreplace(made_real), real, axes) for entry in entries):
        raise ValueError(
            f"gradient cannot name {parameter}, which moves a jump of {name}; "
            "give the jump a smooth edge, such as tanh, or take differences over a sweep"
        )
    if unknown := sympy.Tuple(*found).atoms(sympy.Derivative, sympy.Subs):
        raise ValueError(
            f"gradient cannot name {parameter}, since the derivative of {name} holds {min(map(str, unknown))}, "
            "which has no numerical value; take differences over a sweep"
        )
    return parts.with_factors(found)


def _derivative(entry: sympy.Expr, parameter: sympy.Symbol) -> sympy.Expr:
    """Differentiate `entry`, taking the derivative of a step function as 0, which it is on either side of the jump.

    The derivative of a special case, such as w = 0, says nothing of the values beside it. It is left undefined there,
    so that it is evaluated as a limit.
    """
    slope = entry.diff(parameter).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
    cases = [sympy.Eq(gap, 0) for gap in special_cases(entry) if gap.has(parameter)]
    return undefined_where(sympy.Or(*cases), slope) if cases else slope


@lru_cache(maxsize=256)
def may_hide_a_jump(entries: Entries, parameter: str) -> bool:
    """Return whether t and the parameter meet in a quotient, a root or a function that may have a branch cut."""
    whole = sympy.Tuple(*terms(entries).factors)
    powers = (x.base for x in whole.atoms(sympy.Pow) if not (x.exp.is_Integer and x.exp > 0))
    others = (x for x in whole.atoms(sympy.Function) if not isinstance(x, PLAIN))
    return any(x.has(t) and parameter in {s.name for s in x.free_symbols} for x in (*powers, *others))


def _moves_a_jump(entry: sympy.Expr, parameter: sympy.Symbol, axes: Axes) -> bool:
    """Return whether the parameter shifts a jump of `entry` in time, space or W, so that its derivative has a delta."""

    def is_moving(edge: sympy.Basic) -> bool:
        return edge.has(parameter) and edge.has(t, *axes)

    sizes = (x for x in entry.atoms(sympy.Pow) if isinstance(x.base, sympy.Abs) and x.exp == -1)
    entry = entry.xreplace({x: sympy.sign(x.base.args[0]) / x.base.args[0] for x in sizes if x.base.args[0].is_real})
    conditions = [piece.cond for whole in entry.atoms(sympy.Piecewise) for piece in whole.args]
    relations = (edge for condition in conditions for edge in condition.atoms(sympy.Rel))
    edges = [*entry.atoms(*STEPS), *(edge for edge in relations if not isinstance(edge, sympy.Eq | sympy.Ne))]
    return any(is_moving(edge) and not _is_continuous(entry, edge, parameter) for edge in edges)


def _is_continuous(entry: sympy.Expr, edge: sympy.Basic, parameter: sympy.Symbol) -> bool:
    """Return whether `entry` can be shown to have the same value on both sides of `edge`, as a ramp has."""
    if isinstance(edge, sympy.Rel):
        level, sides = edge.lhs - edge.rhs, (sympy.true, sympy.false)
    elif isinstance(edge, sympy.Heaviside | sympy.sign):
        level, sides = edge.args[0], (sympy.S.One, edge.func(-1))
    else:
        return False
    slope = level.diff(parameter)
    if slope.has(parameter):
        return False
    above, below = (entry.xreplace({edge: side}) for side in sides)
    return sympy.simplify((above - below).subs(parameter, sympy.expand(parameter - level / slope))) == 0


def shifted(entries: Entries, axes: Axes, directions: tuple[tuple[str, str], ...], shift: str) -> Entries:
    """Return the entries with θ + ε v in the place of each parameter θ. `directions` pairs the names of θ and v."""
    weights, epsilon, parts = dict(directions), sympy.Symbol(shift, real=True), terms(entries)
    symbols = (symbol for symbol in parameter_symbols(entries, axes) if symbol.name in weights)
    moved = {symbol: symbol + epsilon * sympy.Symbol(weights[symbol.name]) for symbol in symbols}
    return parts.with_factors([factor.xreplace(moved) for factor in parts.factors])


def with_entries(matrix: sympy.ImmutableMatrix, entries: Entries) -> sympy.ImmutableMatrix:
    return sympy.ImmutableMatrix(*matrix.shape, entries)


def with_derivative(matrix: sympy.ImmutableMatrix, slopes: Entries, is_offset: bool) -> sympy.ImmutableMatrix:
    """Return the coefficient of the sensitivity equation: [[M, 0], [∂M, M]], or [m, ∂m] for an offset."""
    slope = sympy.ImmutableMatrix(*matrix.shape, slopes)
    if is_offset:
        return matrix.col_join(slope)
    return matrix.row_join(sympy.zeros(*matrix.shape)).col_join(slope.row_join(matrix))
