"""The factor of the noises that hold the fields: du = g(u) dW at each point, in Itô's sense.

A step solves the equation exactly with g replaced by its tangent, so it keeps the mean and has Milstein's term. Near a
root of g, which the solution cannot cross, it is lognormal about that root, with the right mean and variance.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from scipy import special

from .formulas import ArrayFunction, Arrays, array_function
from .reaction import Differences
from .terms import Formulas, NonlinearTerms

NEAR = 6.0  # standard deviations of a step, within which a root counts as near


class Strength(NamedTuple):
    """How one noise moves one field."""

    field: int
    function: ArrayFunction  # gives g, its slope in the field, and its derivative along the other fields' noise
    is_proportional: bool  # whether g is its slope times the field
    is_coupled: bool  # whether that last derivative is not zero
    roots: np.ndarray  # the real numbers at which g vanishes whatever else it holds, in rising order


class NoiseFactor:
    """Advances states of the shape (paths, fields, points) by one noise after another."""

    def __init__(self, terms: NonlinearTerms, is_real: bool, first_channel: int) -> None:
        """`first_channel` is that of the field noise that multiplies."""
        self.differences, self.unit, self.first_channel = Differences(terms, is_real), terms.unit_noise, first_channel
        symbols, fields = self.differences.symbols, terms.fields
        self.noises = [_strengths(noise, fields, symbols, is_real, True) for noise in terms.noises]
        self.field_noises = _strengths(terms.strengths, fields, symbols, is_real, False)
        self.variance = self.unit.variance if self.unit else 0.0  # of the field noise at each point, in unit time

    def __bool__(self) -> bool:
        return bool(self.field_noises) or any(self.noises)

    def __call__(self, x: np.ndarray, values: Arrays, xi: np.ndarray, length: float) -> np.ndarray:
        """`xi` holds the standard Gaussian of each increment, in the shape (paths, channels)."""
        for channel, strengths in enumerate(self.noises):
            if strengths:
                x = self._moved(x, values, strengths, [xi[:, [channel]] * np.sqrt(length)] * len(strengths), length)
        if self.unit:
            own = np.split(xi[:, self.first_channel :] * np.sqrt(length), len(self.field_noises), axis=1)
            x = self._moved(x, values, self.field_noises, list(map(self.unit, own)), self.variance * length)
        return x

    def _moved(
        self, x: np.ndarray, values: Arrays, strengths: Sequence[Strength], increments: Arrays,
        variance: np.ndarray | float,
    ) -> np.ndarray:  # fmt: skip
        arguments, found = self.differences.arguments(x, values), x.copy()
        for strength, dw in zip(strengths, increments):
            u, (g, slope, across) = x[:, strength.field], strength.function(*arguments)
            if strength.is_proportional:
                moved = u * np.exp(slope * (dw - slope * (variance / 2)))
            else:
                moved = _along_tangent(u, g := np.broadcast_to(g, u.shape), slope, dw, variance)
                if len(strength.roots):
                    _mend_near_roots(strength.roots, u, g * np.sqrt(variance), dw / np.sqrt(variance), moved)
            if strength.is_coupled:
                moved += np.nan_to_num(across, posinf=0, neginf=0) * (dw * dw - variance) / 2
            found[:, strength.field] = _between(strength.roots, u, moved) if len(strength.roots) else moved
        return found


def _along_tangent(
    u: np.ndarray, g: np.ndarray, slope: np.ndarray | complex, dw: np.ndarray, variance: np.ndarray | float
) -> np.ndarray:
    slope = np.where(np.isfinite(slope), slope, 0)
    push = dw - slope * (variance / 2)
    exponent = slope * push
    return u + g * push * np.where(exponent == 0, 1, np.expm1(exponent) / exponent)


def _mend_near_roots(
    roots: np.ndarray, u: np.ndarray, deviation: np.ndarray, xi: np.ndarray, moved: np.ndarray
) -> None:
    """Replace in `moved` the steps that begin near a root. `deviation` × `xi` is the step of Euler's method.

    Between two roots the step is Gaussian in the probit of the position, which is lognormal near either of them.
    """
    nearest = ((roots[1:] + roots[:-1]) / 2).searchsorted(u)
    near = np.nonzero(NEAR * abs(deviation) > abs(u - roots[nearest]))
    nearest, deviation, xi = nearest[near], deviation[near], np.broadcast_to(xi, u.shape)[near]
    gap = u[near] - roots[nearest]
    spread = np.copysign(np.sqrt(np.log1p((deviation / gap) ** 2)), deviation * gap)
    found = gap * np.exp(spread * (xi - spread / 2))
    width = np.array([-np.inf, *roots, np.inf])[nearest + 1 + np.where(gap > 0, 1, -1)] - roots[nearest]
    if (is_between := np.isfinite(width)).any():
        probit = special.ndtri(gap / width)
        squares = 2 * np.pi * (spread * gap / width * np.exp(probit**2 / 2)) ** 2
        probit = (probit + np.copysign(np.sqrt(-np.expm1(-squares)), spread) * xi) * np.exp(squares / 2)
        found = np.where(is_between, width * special.ndtr(probit), found)
    moved[near] = roots[nearest] + np.nan_to_num(found)


def _between(roots: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Keep each value on its side of every root, which only rounding or a very rare Gaussian would take it across."""
    for root in roots:
        after = np.where((before - root) * (after - root) < 0, root, after)
    return after


@lru_cache(maxsize=256)
def _strengths(
    formulas: Formulas, fields: tuple[sympy.Symbol, ...], symbols: tuple[sympy.Symbol, ...], is_real: bool,
    is_shared: bool,
) -> list[Strength]:  # fmt: skip
    """`is_shared` says whether one Brownian motion drives all fields."""
    real = {symbol: sympy.Dummy(real=True) for symbol in symbols if is_real}
    formulas, fields, symbols = (tuple(each.xreplace(real) for each in group) for group in (formulas, fields, symbols))
    found = []
    for field, (u, g) in enumerate(zip(fields, formulas)):
        if g != 0:
            slope = _slope(g, u)
            across = sympy.Add(*(_slope(g, v) * other for v, other in zip(fields, formulas) if is_shared and v != u))
            is_proportional = not slope.has(u) and sympy.expand_mul(g - slope * u) == 0
            roots = _roots(g, u) if is_real and (across != 0 or not is_proportional) else np.empty(0)
            function = array_function((g, slope, across), symbols, is_real)
            found.append(Strength(field, function, is_proportional, across != 0, roots))
    return found


def _slope(g: sympy.Expr, u: sympy.Symbol) -> sympy.Expr:
    """Return ∂g/∂u without the spikes of its jumps, or 0 if there is none, as for the size of a complex field."""
    slope = g.diff(u).replace(sympy.DiracDelta, lambda *_: 0)
    return sympy.S.Zero if slope.has(sympy.Derivative, sympy.Subs) else slope


def _roots(g: sympy.Expr, u: sympy.Symbol) -> np.ndarray:
    """Return the numbers among 0, ±1 and the roots of its polynomial parts at which g vanishes."""
    candidates = {sympy.S.Zero, sympy.S.One, -sympy.S.One}
    for part in sympy.preorder_traversal(g):
        if part.is_Add and part.free_symbols == {u} and part.is_polynomial(u):
            candidates |= set(sympy.Poly(part, u).ground_roots())
    return np.unique([float(root) for root in candidates if root.is_real and g.subs(u, root).is_zero])
