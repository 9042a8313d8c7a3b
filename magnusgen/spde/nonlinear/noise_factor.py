"""The factor of the noises that hold the fields: du = g(u) dW at each point, in Itô's sense.

A step solves the equation exactly with g replaced by its tangent, so it keeps the mean and has Milstein's term. Near a
root of g, which the solution cannot cross, it is lognormal about that root, with the right mean and variance.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy
from scipy import special

from ...codegen.graph import Node
from ...codegen.pointwise import NoKernelForm
from .compiled import PointFunction, formula_nodes, input_nodes
from .formulas import ArrayFunction, Arrays, array_function
from .reaction import Differences
from .terms import Formulas, NonlinearTerms

NEAR = 6.0  # standard deviations of a step, within which a root counts as near
SERIES_RANGE, SERIES_TERMS = 0.25, 13  # of z, and of the series that gives (eᶻ − 1)/z to rounding there


class Strength(NamedTuple):
    """How one noise moves one field."""

    field: int
    function: ArrayFunction  # gives g, its slope in the field, and its derivative along the other fields' noise
    is_proportional: bool  # whether g is its slope times the field
    is_coupled: bool  # whether that last derivative is not zero
    roots: np.ndarray  # the real numbers at which g vanishes whatever else it holds, in rising order
    kernel: PointFunction | None  # gives the field after the step, and then g and that last derivative if needed


class NoiseFactor:
    """Advances states of the shape (paths, fields, points) by one noise after another."""

    def __init__(self, terms: NonlinearTerms, is_real: bool, first_channel: int, compiles: bool) -> None:
        """`first_channel` is that of the field noise that multiplies. Only real formulas are ever compiled."""
        self.differences, self.unit, self.first_channel = Differences(terms, is_real), terms.unit_noise, first_channel
        symbols, fields = self.differences.symbols, terms.fields
        self.noises = [_strengths(noise, fields, symbols, is_real, True, compiles) for noise in terms.noises]
        self.field_noises = _strengths(terms.strengths, fields, symbols, is_real, False, compiles)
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
        arguments = self.differences.arguments(x, values)
        found = np.empty_like(x) if len(strengths) == x.shape[1] else x.copy()
        for strength, dw in zip(strengths, increments):
            u = x[:, strength.field]
            if strength.kernel:
                moved, *others = strength.kernel(x, [*arguments[x.shape[1] :], dw, variance])[0].swapaxes(0, 1)
                g, across = others or (0.0, 0.0)
            else:
                g, slope, across = strength.function(*arguments)
                slope = slope if strength.is_proportional else np.where(np.isfinite(slope), slope, 0)
                push = dw - slope * (variance / 2)
                moved = u * np.exp(slope * push) if strength.is_proportional else u + g * push * _exprel(slope * push)
            if len(strength.roots) and not strength.is_proportional:
                deviation = np.broadcast_to(g * np.sqrt(variance), u.shape)
                _mend_near_roots(strength.roots, u, deviation, dw / np.sqrt(variance), moved)
            if strength.is_coupled:
                moved += np.nan_to_num(across, posinf=0, neginf=0) * (dw * dw - variance) / 2
            found[:, strength.field] = _between(strength.roots, u, moved) if len(strength.roots) else moved
        return found


def _exprel(z: np.ndarray) -> np.ndarray:
    """Return (eᶻ − 1)/z. SciPy's function takes no complex numbers."""
    return np.where(z == 0, 1, np.expm1(z) / z)


def _exprel_node(z: Node) -> Node:
    series = reduce(lambda total, n: total * z + 1 / math.factorial(n), range(SERIES_TERMS, 0, -1), z.graph.node(0.0))
    return abs(z).below(SERIES_RANGE, series, (z.apply("exp") - 1) / z)


def _compiled_step(
    parts: Formulas, symbols: tuple[sympy.Symbol, ...], field: int, is_proportional: bool, gives_parts: bool
) -> PointFunction | None:
    """Return a `Strength.kernel` of the symbols, the increment and its variance, or None if there can be none."""
    *inputs, dw, variance = input_nodes(len(symbols) + 2)
    try:
        u, (g, slope, across) = inputs[field], formula_nodes(parts, symbols, inputs)
    except NoKernelForm:
        return None
    slope = slope if is_proportional else abs(slope).below(math.inf, slope, 0)
    push = dw - slope * (variance / 2)
    moved = u * (slope * push).apply("exp") if is_proportional else u + g * push * _exprel_node(slope * push)
    return PointFunction(len(symbols) + 2, [moved, g, across] if gives_parts else [moved])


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
    is_shared: bool, compiles: bool,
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
            parts, gives_parts = (g, slope, across), across != 0 or len(roots) > 0
            kernel = None
            if compiles and is_real:
                kernel = _compiled_step(parts, symbols, field, is_proportional, gives_parts)
            function = array_function(parts, symbols, is_real)
            found.append(Strength(field, function, is_proportional, across != 0, roots, kernel))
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
