"""Giving values to the parameters of a formula, and evaluating formulas. SymPy sees each formula only once."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..jit import bridge
from . import assumptions, coefficients
from .algebra import FEW_ENTRIES
from .coefficients import Bound, Coefficient, Expression, Formula, SparseFormula
from .samples import PerPath, Sampled, Value

UNIT = "the unit of the gradient"  # the parameter that scales the derivative in a block equation


class Template(NamedTuple):
    """A formula whose parameters `names` have no values yet."""

    name: str
    formula: Formula
    entries: tuple[Expression, ...]
    names: tuple[str, ...]
    is_offset: bool
    assumed: tuple[tuple[str, str], ...] = ()  # each name with each fact that its symbol assumes
    counts: tuple[str, ...] = ()  # the names in the limits of a sum

    def bind(self, values: Mapping[str, Value]) -> Coefficient:
        """A constant, if neither the formula nor a value depends on the time or the path."""
        assumptions.warn_of_broken(self.assumed, values)
        entries = self._unrolled(values) if self.counts else self.entries
        bound = Bound(self.formula, entries, {name: values[name] for name in self.names})
        if coefficients.data(bound) or bridge.formulas.has_time(entries):
            return bound
        found = factors(self.name, bound, entries, np.zeros(1), [], bound.values)[0]
        if not isinstance(self.formula, SparseFormula):
            return found[0] if self.is_offset else found.reshape(self.formula.shape)
        terms = (matrix.multiply(found[:, r, None]) for r, (_, matrix) in enumerate(self.formula.terms))
        total = reduce(operator.add, terms)
        return total.toarray()[:, 0] if self.is_offset else coefficients.read_constant(self.name, total)

    def _unrolled(self, values: Mapping[str, Value]) -> tuple[Expression, ...]:
        numbers = [values[name] for name in self.counts]
        if not all(isinstance(number, np.floating) for number in numbers):
            raise ValueError(
                f"{self.name} has {', '.join(self.counts)} in the limits of a series, so params must give a whole "
                "number or a sweep of them there"
            )
        return bridge.formulas.unrolled(self.name, self.entries, tuple(np.array(numbers).tolist()))


def template(name: str, c: Coefficient, is_offset: bool) -> Template | None:
    names = coefficients.parameters(c)
    if not names:
        return None
    entries = coefficients.expressions(c)
    assumed = bridge.formulas.assumptions(entries, tuple(coefficients.axes(c)), tuple(assumptions.BREAKS))
    return Template(name, c, entries, names, is_offset, assumed, bridge.formulas.counts(entries))


def on_path(name: str, c: Coefficient, is_offset: bool, row: int) -> Coefficient:
    if not isinstance(c, Bound):
        return c.on_path(row) if isinstance(c, Sampled) else c
    values = {key: v.on_path(row) if isinstance(v, PerPath | Sampled) else v for key, v in c.values.items()}
    return Template(name, c.formula, c.entries, tuple(values), is_offset).bind(values)


def factors(
    name: str, c: Coefficient, entries: tuple[Expression, ...], t: np.ndarray, motions: Sequence[object],
    params: Mapping[str, object],
) -> np.ndarray:  # fmt: skip
    """The values of `entries`, with shape (..., times or 1, points, entries). Only a `SparseFormula` has points.

    Each of `motions`, and each value in `params`, broadcasts with (paths, times, 1).
    """
    axes, formula = coefficients.axes(c), coefficients.formula(c)
    n_points = formula.terms[0][1].shape[0] if isinstance(formula, SparseFormula) else 1
    arguments = (t[:, None], *motions, *axes.values())
    terms = bridge.terms.terms(entries)
    found = bridge.formulas.evaluate(name, terms.factors, len(motions), tuple(axes), *arguments, params=params)
    shape = np.broadcast_shapes((1, n_points), *(value.shape for value in found if isinstance(value, np.ndarray)))
    values = np.empty((len(found), *shape), np.result_type(float, *{np.asarray(value).dtype for value in found}))
    for k, value in enumerate(found):
        values[k] = value
    values = values.reshape(len(found), -1)
    # NumPy's loops run along the axis that is contiguous, which had better be that of many paths than of a few entries.
    by_entry = len(shape) > 2 and n_points == 1 and len(entries) <= FEW_ENTRIES
    with np.errstate(all="ignore"):
        stack = ((terms.weights.T @ values).T if by_entry else values.T @ terms.weights).reshape(*shape, len(entries))
    if not np.isfinite(stack).all():
        name += ", and for gradient its derivative," * (UNIT in params)
        raise ValueError(f"{name} must be finite, got NaN or infinity{_where(c, entries, t)}")
    return stack


def _where(c: Coefficient, entries: tuple[Expression, ...], t: np.ndarray) -> str:
    values = {name: v for name, v in c.values.items() if name != UNIT} if isinstance(c, Bound) else {}
    shown = [f"{name} = {v if isinstance(v, PerPath | Sampled) else format(v, 'g')}" for name, v in values.items()]
    times = f" between t = {t[0]:g} and {t[-1]:g}" if bridge.formulas.has_time(entries) else ""
    return times + (f" for {', '.join(shown)}" if shown else "")
