"""The flow of the nonlinear drift, by Runge–Kutta steps that each path halves where its own rates ask for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from ...codegen.pointwise import NoKernelForm
from .compiled import PointFunction, formula_nodes, input_nodes
from .formulas import Arrays, array_function, of_paths
from .terms import Formulas, NonlinearTerms

# The strong-stability-preserving methods of Shu and Osher, whose stages are u ← c u₀ + (1 − c)(u + h f(u)) for these c.
# Heun's serves reactions. Transport has imaginary rates, for which only the third-order one is stable.
HEUN, THIRD_ORDER = (0.0, 1 / 2), (0.0, 3 / 4, 1 / 3)
NEGLIGIBLE = 1e-6  # of the state; a step whose stages differ by less is not halved, whatever its rates are
MOST_HALVINGS = 1024  # in one factor; a rate that needs more is as good as infinite


class Attempt(NamedTuple):
    """One Runge–Kutta step. The last three hold a squared norm for each path."""

    state: np.ndarray
    start: np.ndarray  # of the state before
    increment: np.ndarray  # of h f there
    change: np.ndarray  # of the change in h f from the first stage to the second, which is about h |f′| times that


@dataclass
class HalvingBudget:
    left: int = MOST_HALVINGS


class Reaction:
    """Advances states of the shape (paths, fields, points) by du = drift dt."""

    def __init__(self, terms: NonlinearTerms, is_real: bool, compiles: bool) -> None:
        """A real drift without differences is compiled if `compiles` is set. NumPy evaluates the others."""
        self.stages, self.differences = THIRD_ORDER if terms.links else HEUN, Differences(terms, is_real)
        symbols = self.differences.symbols
        self._drift = array_function(terms.drift, symbols, is_real)
        has_differences = any(f.has(link.symbol) for f in terms.drift for link in terms.links)
        plain = (*terms.fields, *terms.coefficients)
        is_compiled = compiles and is_real and not has_differences
        self.kernel = _compiled_attempt(terms.drift, plain, self.stages) if is_compiled else None

    def __call__(self, x: np.ndarray, values: Arrays, length: float) -> tuple[np.ndarray, bool]:
        """Return the state after this time, and whether some rate was too fast to follow."""
        return self._followed(x, values, length, budget := HalvingBudget()), budget.left <= 0

    def _followed(self, x: np.ndarray, values: Arrays, length: float, budget: HalvingBudget) -> np.ndarray:
        found, start, increment, change = self.attempt(x, values, length)
        is_stable = (change <= increment + NEGLIGIBLE**2 * start) & (change < np.inf)
        rows = np.flatnonzero(~is_stable & np.isfinite(increment))
        if not len(rows) or budget.left <= 0:
            return found
        budget.left -= 1
        part, own = x[rows], of_paths(values, rows)
        found[rows] = self._followed(self._followed(part, own, length / 2, budget), own, length / 2, budget)
        return found

    def attempt(self, x: np.ndarray, values: Arrays, length: float) -> Attempt:
        if self.kernel:
            found, squares = self.kernel(x, [*values, length])
            return Attempt(found, *squares.T)
        found, *measured = _runge_kutta(x, lambda y: self._increment(y, values, length), self.stages)
        return Attempt(found, *map(_squares, measured))

    def _increment(self, x: np.ndarray, values: Arrays, length: float) -> np.ndarray:
        found = np.empty_like(x)
        for field, rate in enumerate(self._drift(*self.differences.arguments(x, values))):
            np.multiply(rate, length, out=found[:, field])
        return found


def _runge_kutta(x: np.ndarray, increment: Callable[[np.ndarray], np.ndarray], stages: tuple[float, ...]) -> Arrays:
    """Return the state after one step, and the three arrays whose norms an `Attempt` holds.

    The arrays hold numbers, or the nodes from which the kernel is compiled.
    """
    increments = [increment(x)]
    y = x + increments[0]
    for share in stages[1:]:
        increments.append(increment(y))
        y += increments[-1]
        y = x + (1 - share) * (y - x)
    return y, x, increments[0], increments[1] - increments[0]


@lru_cache(maxsize=64)
def _compiled_attempt(
    drift: Formulas, symbols: tuple[sympy.Symbol, ...], stages: tuple[float, ...]
) -> PointFunction | None:
    """Return a step as a function of the symbols and its length, or None if kernels cannot evaluate the drift."""
    *inputs, length = input_nodes(len(symbols) + 1)

    def increment(fields: np.ndarray) -> np.ndarray:
        return np.array([rate * length for rate in formula_nodes(drift, symbols, [*fields, *inputs[len(drift) :]])])

    try:
        found, *measured = _runge_kutta(np.array(inputs[: len(drift)]), increment, stages)
    except NoKernelForm:
        return None
    return PointFunction(len(symbols) + 1, list(found), [length.graph.dot(each, each) for each in measured])


class Differences:
    """Gives the values of all symbols that the formulas of the nonlinear terms may hold."""

    def __init__(self, terms: NonlinearTerms, is_real: bool) -> None:
        plain, self.links = (*terms.fields, *terms.coefficients), terms.links
        self.symbols = (*plain, *(link.symbol for link in terms.links))
        self._inner = array_function(tuple(link.formula for link in terms.links), plain, is_real)

    def arguments(self, x: np.ndarray, values: Arrays) -> list[np.ndarray]:
        plain = [*x.swapaxes(0, 1), *values]
        return [
            *plain,
            *((link.matrix @ np.transpose(inner)).T for link, inner in zip(self.links, self._inner(*plain))),
        ]


def _squares(x: np.ndarray) -> np.ndarray:
    rows = x.reshape(len(x), -1).view(float)
    return np.vecdot(rows, rows)
