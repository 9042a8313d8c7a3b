"""Functions of t and the noises, as rational combinations of monomials such as t·W₁² or i·cos(t).

A monomial is held by its printed name. Names hash quickly and sort the same way in every process.
Variable 0 is time and variable j is W_j.
"""

from fractions import Fraction
from functools import cache
from itertools import product
from math import comb, prod

import sympy
from sympy.functions.elementary.trigonometric import TrigonometricFunction
from sympy.simplify.fu import TR8

from . import effort
from .antiderivative import antiderivative_of, at_zero, needs_search
from .limits import MAX_MONOMIALS
from .process import Combination, collect
from .symbols import t

ONE = "1"

_monomials: dict[str, sympy.Expr] = {ONE: sympy.S.One}
_variables: dict[int, sympy.Symbol] = {0: t}


def variable(j: int) -> sympy.Symbol:
    if j not in _variables:
        _variables[j] = sympy.Symbol(f"w#{j}", real=True)  # No user picks this name, and it prints after t.
    return _variables[j]


def expression(f: str) -> sympy.Expr:
    return _monomials[f]


def monomials(expr: sympy.Expr) -> Combination:
    """`expr` multiplied out. Products of sines and cosines become sums, so that cos² + sin² − 1 cancels."""
    # SymPy would also multiply denominators together, and 1/((1 + t)(1 + W²)) would no longer separate.
    masks = {x: sympy.Dummy() for x in expr.atoms(sympy.Pow) if x.base.is_Add and x.exp.is_negative}
    expr = expr.xreplace(masks).expand()
    while expr.has(TrigonometricFunction) and (summed := TR8(expr).expand()) != expr:
        expr = summed
    expr = expr.xreplace({mask: x for x, mask in masks.items()})
    terms = (term.as_coeff_Mul(rational=True) for term in sympy.Add.make_args(expr))
    return collect((_name(monomial), Fraction(c.p, c.q)) for c, monomial in terms)


def check_length(expr: sympy.Expr) -> None:
    """Refuse what `monomials` would take hours over, such as a product of 60 sums."""
    if _length(expr) > MAX_MONOMIALS:
        raise effort.TooMuchWork(
            f"sde has an entry that multiplies out to more than the limit of {MAX_MONOMIALS:,} terms; "
            "shorten it, or leave sde out and pass coefficients='general'"
        )


def _length(x: sympy.Basic) -> int:
    """Return an upper bound on the terms in x, and in any argument of its functions, once they are multiplied out."""
    lengths = [_length(arg) for arg in x.args]
    if max(lengths, default=0) > MAX_MONOMIALS:
        return max(lengths)
    if x.is_Add:
        return sum(lengths)
    if x.is_Mul:
        n_waves = sum(isinstance(arg.as_base_exp()[0], TrigonometricFunction) for arg in x.args)
        return prod(lengths) * 2 ** max(n_waves - 1, 0)
    if x.is_Pow and x.exp.is_Rational and x.exp > 1:
        n = min(int(x.exp), MAX_MONOMIALS)
        return n // 2 + 1 if isinstance(x.base, TrigonometricFunction) else comb(lengths[0] + n - 1, n)
    return 1


@cache
def _name(monomial: sympy.Expr) -> str:
    name = str(monomial)
    while _monomials.setdefault(name, monomial) != monomial:  # Symbols with other assumptions print alike.
        name += "'"
    return name


@cache
def multiply(f: str, g: str) -> Combination:
    if ONE in (f, g):
        return {g if f == ONE else f: 1}
    (f_rest, f_wave), (g_rest, g_wave) = _split_wave(f), _split_wave(g)
    if ONE in (f_wave, g_wave):
        return monomials(expression(f) * expression(g))
    pairs = product(multiply(f_rest, g_rest).items(), _waves_as_sum(f_wave, g_wave))
    terms = ((a * b, (expression(rest) * wave).as_coeff_Mul(rational=True)) for (rest, a), (wave, b) in pairs)
    return collect((_name(monomial), ab * Fraction(c.p, c.q)) for ab, (c, monomial) in terms)


@cache
def _split_wave(f: str) -> tuple[str, str]:
    """Split f into the rest and its only sine or cosine, or return (f, 1).

    This lets `multiply` apply the product-to-sum formulas itself, ten times as fast as SymPy does.
    """
    waves = expression(f).atoms(TrigonometricFunction)
    if len(waves) == 1 and isinstance(wave := waves.pop(), sympy.sin | sympy.cos):
        rest = expression(f) / wave
        if not rest.has(wave):
            return _name(rest), _name(wave)
    return f, ONE


@cache
def _waves_as_sum(f: str, g: str) -> list[tuple[sympy.Expr, Fraction]]:
    x, y = sorted(map(expression, (f, g)), key=lambda wave: isinstance(wave, sympy.cos))  # a sine comes first
    (a,), (b,), half = x.args, y.args, Fraction(1, 2)
    wave = sympy.cos if x.func == y.func else sympy.sin
    halves = [(a - b, half), (a + b, -half if isinstance(y, sympy.sin) else half)]
    return [(term, c) for angle, c in halves for term in sympy.Add.make_args(wave(angle).expand())]


def effort_of_product(f: str, g: str) -> float:
    return 0 if ONE in (f, g) else effort.PRODUCT * (len(f) + len(g))


@cache
def effort_of_antiderivative(f: str, j: int) -> float:
    is_searched = j > 0 and needs_search(expression(f), variable(j), {variable(i) for i in (j, *variables_in(f))})
    return effort.SEARCH * is_searched + effort.ANTIDERIVATIVE * len(f)


@cache
def variables_in(f: str) -> tuple[int, ...]:
    symbols = expression(f).free_symbols
    return tuple(sorted(j for j, x in list(_variables.items()) if x in symbols))


@cache
def derivative(f: str, j: int) -> Combination:
    return monomials(expression(f).diff(variable(j))) if j in variables_in(f) else {}


@cache
def antiderivative(f: str, j: int) -> Combination | None:
    """An F with ∂F/∂(variable j) = f to which Itô's formula applies, or None when none is found."""
    found = antiderivative_of(expression(f), variable(j), {variable(i) for i in (j, *variables_in(f))}, search=j > 0)
    return None if found is None else monomials(found)


@cache
def at_origin(f: str) -> Combination:
    return monomials(at_zero(expression(f), map(variable, variables_in(f))))


@cache
def separate(f: str) -> tuple[str, str]:
    """The constant factor of f, such as i or √2, and the rest."""
    if not variables_in(f):
        return f, ONE
    constant, rest = expression(f).as_independent(*map(variable, variables_in(f)), as_Add=False)
    return _name(constant), _name(rest)
