"""One operator of a measured system, ready to be evaluated at any times and on any paths."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from ..runtime.equations import coefficients
from ..runtime.equations.coefficients import Bound, Expression, SparseFormula, is_scipy
from ..runtime.equations.evaluation import Evaluator
from ..runtime.equations.samples import PerPath
from ..runtime.jit import bridge
from .algebra import ONE, Combination, Matrices, Matrix, dense, dual
from .inputs import FEWEST_SPARSE_LEVELS, Stated, Term, check_efficiency, stored

NO_PATHS = range(0)
MOST_FACTORS = 12  # of a formula in a small system; with more, the products of its terms cost more than dense ones
FEWEST_LEVELS = 8  # up to which dense products are the faster for operators that change, if all paths share them
MOST_CALLED_LEVELS = 128  # up to which the sparse values of a function are made dense, which is then the faster
LEAST_LOSS = 1e-30  # that stands for 1 − η = 0 in a gradient, where the root's derivative has no value

Evaluate = Callable[[np.ndarray, range], Matrices]


class Changes(NamedTuple):
    """What an operator depends on."""

    in_time: bool = False
    within_steps: bool = False  # and not only at times on which the steps land
    by_path: bool = False
    as_it_likes: bool = False  # as a function that returns large sparse matrices, which serves one step at a time

    @classmethod
    def joined(cls, each: Sequence["Changes"]) -> "Changes":
        return cls(*map(any, zip(*each)))


@dataclass(frozen=True, eq=False)
class Operator:
    name: str
    evaluate: Evaluate
    changes: Changes
    start: float

    def at(self, t: np.ndarray, paths: range = NO_PATHS) -> Matrices:
        """Return the matrices at the times `t`, or only one if they are all the same, and on each path if it varies."""
        if not any(self.changes):
            return self._constant
        return self.evaluate(t if self.changes.in_time else t[:1], paths)

    @cached_property
    def _constant(self) -> Matrices:
        return self.evaluate(np.array([self.start]), NO_PATHS)

    def times(self, factor: complex) -> "Operator":
        return self if factor == 1 else replace(self, evaluate=lambda t, paths: self.at(t, paths) * factor)

    def share(self, efficiency: "Operator", is_lost: bool, is_dual: bool) -> "Operator":
        """Return √η times this operator, or √(1 − η) times it."""

        def evaluate(t: np.ndarray, paths: range) -> Matrices:
            found, matrices = dense(efficiency.at(t, paths)), self.at(t, paths)
            check_efficiency(found[..., :1, :1])
            part = 1 - found[..., :1, :1].real if is_lost else found[..., :1, :1].real
            if not is_dual:
                return matrices * np.sqrt(part)
            slope, root = found[..., 1:, :1].real * (-1 if is_lost else 1), np.sqrt(part.clip(LEAST_LOSS))
            if not is_lost and ((part == 0) & (slope != 0)).any():
                raise ValueError("gradient needs an efficiency above 0, since the likelihood grows as its root")
            dim = matrices.shape[-1] // 2
            return matrices * root + dual(np.zeros(1), matrices[..., :dim, :dim] * (slope / (2 * root)))

        return replace(self, evaluate=evaluate, changes=Changes.joined([self.changes, efficiency.changes]))


class _Summand(NamedTuple):
    evaluate: Evaluate
    changes: Changes
    is_sparse: bool


def evaluated(stated: Stated, dim: int, start: float, first_path: int = 0, is_dual: bool = False) -> Operator:
    """Return the operator. Its values are a `Combination` if they are sparse, or are many and not tiny."""
    terms, slopes = ([_summand(stated.name, term, dim, start, first_path) for term in group] for group in stated[1:])
    changes = Changes.joined([own.changes for own in terms + slopes])
    is_combined = all(own.is_sparse for own in terms) or (changes.in_time and (changes.by_path or dim > FEWEST_LEVELS))

    def total(summands: list[_Summand], t: np.ndarray, paths: range) -> Matrices:
        return reduce(operator.add, (own.evaluate(t, paths) for own in summands)) if summands else np.zeros(1)

    def evaluate(t: np.ndarray, paths: range) -> Matrices:
        if is_dual:
            return dual(dense(total(terms, t, paths)), dense(total(slopes, t, paths)))
        return total(terms, t, paths) if is_combined else dense(total(terms, t, paths))

    return Operator(stated.name, evaluate, changes, start)


def changing(operators: Sequence[Stated], dim: int, start: float, first_path: int = 0) -> list[Evaluator]:
    """Return an evaluator for each term that changes in time, in which the timeline can search for features."""
    found = [_evaluator(name, term, dim, start, first_path) for name, terms, _ in operators for term in terms]
    return [evaluator for evaluator in found if evaluator.changes[0]]


def _evaluator(name: str, term: Term, dim: int, start: float, first_path: int) -> Evaluator:
    rows = coefficients.size(term.coefficient) or (dim if term.matrix is None else 1)
    is_formula = bool(coefficients.expressions(term.coefficient))
    columns = 1 if rows > (FEWEST_SPARSE_LEVELS if is_formula else MOST_CALLED_LEVELS) else None
    return Evaluator([(name, term.coefficient)], rows, start, columns, first_path=first_path)


def _summand(name: str, term: Term, dim: int, start: float, first_path: int) -> _Summand:
    c, ready = term.coefficient, partial(_evaluator, name, dim=dim, start=start, first_path=first_path)
    if isinstance(c, np.ndarray) or is_scipy(c):
        fixed = Combination.of(matrix := stored(c))
        return _Summand(lambda t, paths: fixed, Changes(), is_scipy(matrix))
    if term.matrix is not None:
        return _of_factors([term.matrix], ready(term), None)
    factors, matrices = _split(c, dim)
    if not factors or (len(factors) > MOST_FACTORS and dim <= MOST_CALLED_LEVELS):
        return _of_whole(ready(term))
    values = c.values if isinstance(c, Bound) else {}
    steady = frozenset(name for name, value in values.items() if isinstance(value, PerPath))

    def of(some: tuple[Expression, ...]) -> Evaluator:
        return ready(Term(Bound(None, some, {key: values[key] for key in bridge.formulas.parameters(some)}), ONE))

    scales, others = bridge.terms.separated(factors, steady)
    return _of_factors(matrices(), of(others), of(scales) if others != factors else None)


def _changes(evaluator: Evaluator) -> Changes:
    return Changes(evaluator.changes[0], evaluator.varies[0], evaluator.n_paths is not None)


def _of_factors(matrices: list[Matrix], factors: Evaluator, scales: Evaluator | None) -> _Summand:
    """Each evaluator has a row with a number for each matrix. The scales depend on the path alone."""
    letters = [object() for _ in matrices]

    def evaluate(t: np.ndarray, paths: range) -> Matrices:
        found = np.split(dense(factors.value(0, t, None, paths)), len(letters), axis=-1)
        total = reduce(operator.add, map(Combination.of, matrices, found, letters))
        own = np.split(dense(scales.value(0, t[:1], None, paths)), len(letters), axis=-1) if scales else ()
        return replace(total, scales=dict(zip(letters, own)))

    changes = Changes.joined([_changes(evaluator) for evaluator in (factors, scales) if evaluator])
    return _Summand(evaluate, changes, all(map(is_scipy, matrices)))


def _of_whole(evaluator: Evaluator) -> _Summand:
    dim, is_sparse = evaluator.rows, evaluator.algebra.fills_in
    changes = _changes(evaluator)._replace(as_it_likes=is_sparse and dim > MOST_CALLED_LEVELS)

    def evaluate(t: np.ndarray, paths: range) -> Matrices:
        if changes.as_it_likes:
            stacks: list[Matrices] = [evaluator.value(0, time, None, paths) for time in t[:, None]]
            return reduce(
                operator.add, map(Combination.of, (s.matrix for s in stacks), np.eye(len(t))[..., None, None])
            )
        found: Matrices = evaluator.value(0, t, None, paths)
        return found.toarray().reshape(*[-1] * changes.by_path, len(t), dim, dim) if is_sparse else found

    return _Summand(evaluate, changes, changes.as_it_likes)


def _split(c: coefficients.Coefficient, dim: int) -> tuple[tuple[Expression, ...], Callable[[], list[Matrix]]]:
    """Return the factors of a formula, and the function that forms the fixed matrices that they multiply."""
    formula, found = coefficients.formula(c), coefficients.expressions(c)
    if isinstance(formula, SparseFormula) or not found:
        return found, lambda: [stored(matrix) for _, matrix in getattr(formula, "terms", ())]
    terms = bridge.terms.terms(found)
    weights: Matrix = terms.weights
    return terms.factors, lambda: [stored(weights[[k]].reshape(dim, dim)) for k in range(len(terms.factors))]
