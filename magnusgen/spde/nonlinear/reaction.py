"""The flow of the nonlinear drift, by Runge–Kutta steps that each path halves where its own rates ask for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .formulas import Arrays, array_function, of_paths
from .terms import NonlinearTerms

# The strong-stability-preserving methods of Shu and Osher, whose stages are u ← c u₀ + (1 − c)(u + h f(u)) for these c.
# Heun's serves reactions. Transport has imaginary rates, for which only the third-order one is stable.
HEUN, THIRD_ORDER = (0.0, 1 / 2), (0.0, 3 / 4, 1 / 3)
NEGLIGIBLE = 1e-6  # of the state; a step whose stages differ by less is not halved, whatever its rates are
MOST_HALVINGS = 1024  # in one factor; a rate that needs more is as good as infinite


class Attempt(NamedTuple):
    """One Runge–Kutta step. The last three hold a squared norm for each path."""

    state: np.ndarray
    start: np.ndarray  # of the state before
    move: np.ndarray  # of h f there
    gap: np.ndarray  # of the change in h f from the first stage to the second, which is about h |f′| times that


@dataclass
class HalvingBudget:
    left: int = MOST_HALVINGS


class Reaction:
    """Advances states of the shape (paths, fields, points) by du = drift dt."""

    def __init__(self, terms: NonlinearTerms, is_real: bool) -> None:
        self.terms, self.stages = terms, THIRD_ORDER if terms.links else HEUN
        self.differences = Differences(terms, is_real)
        self._drift = array_function(terms.drift, self.differences.symbols, is_real)

    def __call__(self, x: np.ndarray, values: Arrays, length: float) -> tuple[np.ndarray, bool]:
        """Return the state after this time, and whether some rate was too fast to follow."""
        return self._followed(x, values, length, budget := HalvingBudget()), budget.left <= 0

    def _followed(self, x: np.ndarray, values: Arrays, length: float, budget: HalvingBudget) -> np.ndarray:
        found, start, move, gap = self.attempt(x, values, length)
        is_calm = (gap <= move + NEGLIGIBLE**2 * start) & (gap < np.inf)
        if is_calm.all() or budget.left <= 0 or not len(rows := np.flatnonzero(~is_calm & np.isfinite(move))):
            return found
        budget.left -= 1
        part, own = x[rows], of_paths(values, rows)
        found[rows] = self._followed(self._followed(part, own, length / 2, budget), own, length / 2, budget)
        return found

    def attempt(self, x: np.ndarray, values: Arrays, length: float) -> Attempt:
        first = self._move(x, values, length)
        y, gap = x + first, None
        for share in self.stages[1:]:
            move = self._move(y, values, length)
            gap = _squares(move - first) if gap is None else gap
            y += move
            y = x + (1 - share) * (y - x)
        assert gap is not None
        return Attempt(y, _squares(x), _squares(first), gap)

    def _move(self, x: np.ndarray, values: Arrays, length: float) -> np.ndarray:
        move = np.empty_like(x)
        for field, rate in enumerate(self._drift(*self.differences.arguments(x, values))):
            np.multiply(rate, length, out=move[:, field])
        return move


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
