"""The step that is exact in the linear part L of the drift, and in its response to additive noise.

The rest N of the drift follows the exponential Runge–Kutta method of order 2 of Cox and Matthews. The response
∫ exp((h − s) L) g dW is expanded in the first Legendre polynomials, and then in the functions of time that best fill
what those miss. So a fast mode has its full variance however long the step is.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy
from scipy.sparse.csgraph import shortest_path

from ..codegen.graph import Node
from ..runtime.base import legendre
from ..runtime.base.exponential import exponential
from ..runtime.jit import bridge
from .dynamics import MIDDLE, Dynamics
from .formulas import Ingredients, StepFormulas, Vector
from .product import Column, Martingale, substep_formulas

MOST_ENTRIES = 2500  # of exp(hL) that are not zero, each of which costs a step a dozen products
FITTED_MODES = 4  # the last Gaussians of a step, which stand for the fitted functions
NODES = 12  # of Gauss's rule on each panel
RADIANS, MOST_PANELS = 4.0, 64  # of the fastest oscillation on one panel, and the panels that follow it


@lru_cache(maxsize=32)
def linear_part(dynamics: Dynamics) -> dict[tuple[int, int], sympy.Expr]:
    """Return the entries of L: the terms of the Itô drift that are one state times a constant."""
    found: dict[tuple[int, int], sympy.Expr] = {}
    for i, entry in dynamics.ito_drift.items():
        for term in sympy.Add.make_args(entry):
            moving = [f for f in sympy.Mul.make_args(term) if f.has(MIDDLE) or f.free_symbols & dynamics.variables]
            if len(moving) == 1 and (k := dynamics.places.get(moving[0], len(dynamics.state))) < len(dynamics.state):
                found[i, k] = found.get((i, k), 0) + term / moving[0]
    return found


@lru_cache(maxsize=32)
def pattern(dynamics: Dynamics) -> np.ndarray:
    """Return the rows and the columns, as two arrays, at which functions of L may not be zero."""
    links = np.zeros((len(dynamics.state),) * 2)
    for place in linear_part(dynamics):
        links[place] = 1
    return np.argwhere(np.isfinite(shortest_path(links))).T


def linear_matrix(dynamics: Dynamics, values: Sequence[float]) -> np.ndarray:
    """Return L for these values of the parameters."""
    entries, matrix = linear_part(dynamics), np.zeros((len(dynamics.state),) * 2)
    params = {symbol.name: np.float64(value) for symbol, value in zip(dynamics.parameters, values)}
    if entries:
        found = bridge.formulas.evaluate("drift", tuple(entries.values()), 0, (), 0.0, params=params)
        matrix[tuple(np.array(list(entries)).T)] = np.nan_to_num(np.array(found).real, posinf=0, neginf=0)
    return matrix


def longest_step(matrix: np.ndarray) -> float:
    """Return the longest step on which the response to the noise follows each oscillation that outlasts a turn."""
    rates = np.linalg.eigvals(matrix)
    return RADIANS * MOST_PANELS / max(abs(rates.imag[abs(rates.imag) > -rates.real]).max(initial=0), 1e-300)


@lru_cache(maxsize=64)
def step_constants(dynamics: Dynamics, values: tuple[float, ...], h: float, modes: int) -> np.ndarray:
    """Return the numbers that `exact_step` reads: hL, exp(hL), φ₁(hL), φ₂(hL), and the response to each Gaussian."""
    y, (rows, columns) = h * linear_matrix(dynamics, values), pattern(dynamics)
    d = len(y)
    blocks = np.eye(3 * d, k=d)
    blocks[:d, :d] = y
    functions = exponential(blocks[None])[0, :d].reshape(d, 3, d)[rows, :, columns].T
    lags, weights = _rule(y)
    responses = exponential(lags[:, None, None] * y)[:, rows, columns] * np.sqrt(weights)[:, None]
    basis = legendre.values(1 - lags, modes - min(FITTED_MODES, modes // 2)) * np.sqrt(weights)[:, None]
    known = basis.T @ responses
    shapes, sizes, fitted = np.linalg.svd(responses - basis @ known, full_matrices=False)
    fitted = fitted * (sizes * np.where(shapes[0] < 0, -1, 1))[:, None]  # with signs that all machines agree on
    each = np.vstack([known, fitted, np.zeros((FITTED_MODES, len(rows)))])[:modes]
    return np.concatenate([y[rows, columns], functions.ravel(), each.ravel()])


def _rule(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights on [0, 1] for exp(sY), with panels that halve toward 0, where fast modes live."""
    n_halvings = math.ceil(math.log2(1 + np.linalg.norm(y, 1)))
    n_even = math.ceil(MOST_PANELS / max(longest_step(y), 1))
    edges = np.union1d(0.5 ** np.arange(n_halvings + 1), np.linspace(0, 1, n_even + 1))
    nodes, weights = legendre.gauss(NODES)
    return (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel(), np.outer(np.diff(edges), weights).ravel()


class _Matrix:
    """A function of L, whose entries the stepper provides."""

    def __init__(self, given: Ingredients) -> None:
        self.graph, self.rows = given.graph, [dict[int, Node]() for _ in given.start]
        for i, k in pattern(given.dynamics).T.tolist():
            self.rows[i][k] = given.constant()

    def __matmul__(self, x: Vector) -> Vector:
        return [self.graph.dot(row.values(), (x[k] for k in row)) for row in self.rows]


def exact_step(given: Ingredients) -> StepFormulas:
    graph, x, noise = given.graph, given.start, Martingale(given, ())
    y, propagator, first, second, *responses = (_Matrix(given) for _ in range(4 + given.method.modes))
    drift, columns = noise.drift(given.h), noise.columns(x)

    def rest(x: Vector, share: float) -> Vector:
        return [a - b for a, b in zip(drift(x, share), y @ x)]

    def driven(mode: int) -> Vector:
        scaled = {j: given.root * given.gaussian(j, mode) for j in columns}
        return [graph.sum(own[i] * scaled[j] for j, own in columns.items() if i in own) for i in range(len(x))]

    def reach(column: Column) -> Column:
        moved = first @ [column.get(i, graph.node(0)) for i in range(len(x))]
        return {i: entry for i, entry in enumerate(moved) if not entry.equals(0)}

    at_start = rest(x, 0.0)
    pushes = [n + shift - plain for n, shift, plain in zip(at_start, noise.shifts(x, columns, reach), driven(0))]
    noises = [response @ driven(m) for m, response in enumerate(responses)]
    guess = list(map(graph.sum, zip(propagator @ x, first @ pushes, *noises)))
    bend = second @ [a - b for a, b in zip(rest(guess, 1.0), at_start)]
    spread = given.square(noises[0]) if noises else graph.node(0)
    margin = given.margin(bend, given.square(x), given.square(first @ at_start), spread)
    return substep_formulas(given, noise, [a + b for a, b in zip(guess, bend)], margin)
