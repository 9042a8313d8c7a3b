"""The coefficients that change in time, boiled down to a few numbers at each time, for a search of their features."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, cast

import numpy as np

from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..jit import bridge
from . import coefficients
from .coefficients import Bound, Expression, is_function
from .evaluation import Evaluator
from .samples import PerPath, Sampled, Value

if TYPE_CHECKING:
    from .blocks import Blocks

WIDTH = 8  # numbers that stand for a large matrix, a grid of points, or the values of many paths
TYPICAL_NOISE = 0.3  # the value of W in a formula
ROOT_LOOKS, BISECTIONS = 1 << 14, 60  # times at which a formula's conditions are looked at, and halvings of a bracket
NESTING = 2  # passes, since the roots of an inner condition bracket those of an outer one

Signal = Callable[[np.ndarray], np.ndarray]  # from times to an array (times, numbers)


def signals(evaluator: Evaluator) -> list[Signal]:
    """One for each coefficient or offset that is a function or a formula of time."""
    found: list[Signal] = []
    for k, c in enumerate(evaluator.given):
        if is_function(c):
            found.append(partial(_of_function, evaluator, k))
        elif entries := _changing(coefficients.expressions(c)):
            found.append(partial(_of_formula, evaluator, k, entries))
    return found


def bytes_for_a_look(evaluator: Evaluator) -> int:
    """Of the functions' values at one time."""
    t, functions = np.array([evaluator.start]), (k for k, c in enumerate(evaluator.given) if is_function(c))
    stacks = (evaluator.value(k, t, None, range(1)) for k in functions)
    return sum(s.nbytes if isinstance(s, np.ndarray) else evaluator.algebra.n_bytes(s) for s in stacks)


def landmarks(evaluator: Evaluator, start: float, end: float) -> np.ndarray:
    """The times at which a formula says that it may jump, bend or peak."""
    found = np.empty(0)
    for k, c in enumerate(evaluator.given):
        if (entries := _changing(coefficients.expressions(c))) and (marks := bridge.landmarks.landmarks(entries)):
            found = np.union1d(found, _roots(partial(_of_formula, evaluator, k, marks), start, end))
    return found


def moving_values(evaluator: Evaluator) -> list[PerPath | Sampled]:
    """The values on which the times of landmarks depend, if they are more than a search follows."""
    found: dict[str, PerPath | Sampled] = {}
    for c in evaluator.given:
        if isinstance(c, Bound) and coefficients.data(c) and (entries := _changing(c.entries)):
            names = {symbol.name for mark in bridge.landmarks.landmarks(entries) for symbol in mark.free_symbols}
            found |= {n: v for n, v in c.values.items() if n in names and isinstance(v, PerPath | Sampled)}
    return list(found.values()) if len(found) > 1 or any(v.values.size > WIDTH for v in found.values()) else []


def _roots(signal: Signal, start: float, end: float) -> np.ndarray:
    """Where any of its numbers changes its sign."""
    found, rounding = np.empty(0), 16 * np.spacing(max(abs(start), abs(end)))
    for _ in range(NESTING):
        t = np.union1d(
            np.linspace(start, end, ROOT_LOOKS), np.clip(np.append(found - rounding, found + rounding), start, end)
        )
        signs = signal(t).real > 0
        at, columns = np.nonzero(signs[1:] != signs[:-1])
        if not len(at):
            break
        left, right, sign = t[at], t[at + 1], signs[at, columns]
        for _ in range(BISECTIONS):
            middle = (left + right) / 2
            is_left = (signal(middle).real[np.arange(len(at)), columns] > 0) == sign
            left, right = np.where(is_left, middle, left), np.where(is_left, right, middle)
            if (right - left).max() <= rounding / 16:
                break
        found = np.unique(right)
    return found


def _changing(entries: tuple[Expression, ...]) -> tuple[Expression, ...]:
    return tuple(entry for entry in dict.fromkeys(entries) if bridge.formulas.has_time((entry,)))


def _of_formula(evaluator: Evaluator, k: int, entries: tuple[Expression, ...], t: np.ndarray) -> np.ndarray:
    c = evaluator.given[k]
    axes = coefficients.axes(c)
    params = {name: _few(value) for name, value in c.values.items()} if isinstance(c, Bound) else {}
    arguments = (t[:, None], *[np.float64(TYPICAL_NOISE)] * evaluator.n_noises, *map(_spread, axes.values()))
    found = bridge.formulas.evaluate(
        evaluator.names[k], entries, evaluator.n_noises, tuple(axes), *arguments, params=params
    )
    return np.nan_to_num(np.hstack([entry * np.ones((len(t), 1)) for entry in found]), posinf=0, neginf=0)


def _few(value: Value) -> np.ndarray | np.number:
    return _spread(np.sort(value.values.ravel())) if isinstance(value, PerPath | Sampled) else value


def _spread(values: np.ndarray) -> np.ndarray:
    """The first, the last, and some between them that lie on no line of a grid."""
    if len(values) <= WIDTH:
        return np.resize(values, WIDTH)
    return values[(np.linspace(0, 1, WIDTH) ** 1.1 * (len(values) - 1)).astype(int)]


def _of_function(evaluator: Evaluator, k: int, t: np.ndarray) -> np.ndarray:
    found = []
    for some in pieces(range(len(t)), 8 * SCRATCH_BYTES // (bytes_for_a_look(evaluator) + 1)):
        stack = evaluator.value(k, t[some.start : some.stop], None, range(1))
        if not isinstance(stack, np.ndarray):
            stack = cast("Blocks", stack).matrix @ np.tile(_mixture(evaluator.rows)[:, :2], (len(some), 1))
        flat = stack.reshape(len(some), -1)
        found.append(flat if flat.shape[1] <= 4 * WIDTH else flat @ _mixture(flat.shape[1]))
    return np.concatenate(found)


@lru_cache(maxsize=4)
def _mixture(size: int) -> np.ndarray:
    """Weights in which no pattern of entries cancels."""
    return np.random.default_rng(0).standard_normal((size, WIDTH))
