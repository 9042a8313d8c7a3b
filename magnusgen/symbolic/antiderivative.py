"""Antiderivatives that are smooth and finite at the origin, as Itô's formula needs."""

from collections.abc import Iterable

import sympy
from sympy.core.function import AppliedUndef

from .symbols import t

_LATER = sympy.Dummy("t", positive=True)  # Formulas start at time 0.
_WAVES = (sympy.sin, sympy.cos, sympy.sinh, sympy.cosh)
_SMOOTH = (*_WAVES, sympy.exp, sympy.tanh, sympy.atan, sympy.asinh, sympy.erf, sympy.erfi)
# SymPy's search has no time limit, so it is given only short integrands.
_MAX_OPERATIONS = 10


def antiderivative_of(f: sympy.Expr, x: sympy.Symbol, variables: set[sympy.Symbol], search: bool) -> sympy.Expr | None:
    """An antiderivative of the product f in x, or None. With `search`, SymPy looks beyond the common cases."""
    outside, inside = f.as_independent(x, as_Add=False)
    # With a parameter inside, the result would divide by it, as sin(kx)/k does, and be wrong at and near some values.
    if inside.free_symbols - variables or not _is_smooth(f, variables):
        return None
    found = _common(inside, x, variables)
    if found is None and search and _is_short(inside, x):
        found = sympy.integrate(inside, x, manual=True, conds="none")
    if found is None or not _is_smooth(found, variables):
        return None
    start = at_zero(outside * found, variables)
    return None if start.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo) else outside * found


def at_zero(f: sympy.Expr, variables: Iterable[sympy.Symbol]) -> sympy.Expr:
    """Return f with 0 for each variable. Only `subs` can do that in a derivative, and it is slower."""
    zeros = dict.fromkeys(variables, sympy.S.Zero)
    return f.subs(zeros) if f.has(sympy.Derivative) else f.xreplace(zeros)


def needs_search(f: sympy.Expr, x: sympy.Symbol, variables: set[sympy.Symbol]) -> bool:
    """Whether `antiderivative_of` would turn to SymPy's search, if it may."""
    inside = f.as_independent(x, as_Add=False)[1]
    return _is_short(inside, x) and _is_smooth(f, variables) and _common(inside, x, variables) is None


def _is_short(f: sympy.Expr, x: sympy.Symbol) -> bool:
    return f.free_symbols == {x} and f.count_ops() <= _MAX_OPERATIONS


def _is_smooth(f: sympy.Expr, variables: set[sympy.Symbol]) -> bool:
    """Whether f has no kink or jump. A root or logarithm must have an argument that stays positive.

    An undefined function of time is taken to be smooth.
    """
    if f in variables or not f.free_symbols & variables or isinstance(f, AppliedUndef | sympy.Derivative):
        return True
    if isinstance(f, sympy.log) or (f.is_Pow and not f.exp.is_Integer):
        return _stays_positive(f.args[0]) and all(_is_smooth(arg, variables) for arg in f.args)
    known = f.is_Add or f.is_Mul or f.is_Pow or isinstance(f, _SMOOTH)
    return known and all(_is_smooth(arg, variables) for arg in f.args)


def _stays_positive(f: sympy.Expr) -> bool:
    return bool(f.xreplace({t: _LATER}).is_positive)


def _common(f: sympy.Expr, x: sympy.Symbol, variables: set[sympy.Symbol]) -> sympy.Expr | None:
    """Return ∫ xⁿ g dx for g = 1 or an exponential times a sinusoid, by parts: xⁿG − n ∫ xⁿ⁻¹ G dx. Else None."""
    g, n = f.as_coeff_exponent(x)
    if not g.has(x) and n.is_Rational and n > -1:
        return f * x / (n + 1)
    n = sympy.sympify(f.as_powers_dict().get(x, 0))
    G = _damped_wave(f / x**n, x, variables) if n.is_Integer and n >= 0 else None
    if G is None or n == 0:
        return G
    rest = [_common(term, x, variables) for term in sympy.Add.make_args(sympy.expand_mul(x ** (n - 1) * G))]
    return None if None in rest else x**n * G - n * sympy.Add(*rest)


def _damped_wave(g: sympy.Expr, x: sympy.Symbol, variables: set[sympy.Symbol]) -> sympy.Expr | None:
    """∫ g dx for g = exp(ax) w with w'' = cw: since g'' = 2a g' − (a² − c) g, it is (2a g − g') / (a² − c)."""
    factors = [factor for factor in sympy.Mul.make_args(g) if factor.has(x)]
    growths = [factor.args[0].diff(x) for factor in factors if isinstance(factor, sympy.exp)]
    waves = [factor for factor in factors if isinstance(factor, _WAVES)]
    if len(waves) > 1 or len(growths) + len(waves) < len(factors):
        return None
    a = sympy.Add(*growths)
    c = waves[0].diff(x, 2) / waves[0] if waves else sympy.S.Zero
    divisor = sympy.expand(a**2 - c)
    if (a.free_symbols | c.free_symbols) & variables or divisor == 0:
        return None
    return (2 * a * g - g.diff(x)) * (sympy.expand_complex(1 / divisor) if divisor.is_number else 1 / divisor)
