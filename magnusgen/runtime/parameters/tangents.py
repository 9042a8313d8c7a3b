"""(X, ∂X) obeys a linear equation with the blocks [[B, 0], [∂B, B]], so a gradient needs no solver of its own.

∂X is carried in a unit near the parameter's value, in which it is about as large as X. A power of 2 rounds nothing.
"""

import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..equations import coefficients, offsets
from ..equations.binding import UNIT
from ..equations.coefficients import Bound, Coefficient, SparseFormula
from ..equations.equation import LinearSDE
from ..equations.samples import PerPath, Sampled, Value, is_complex
from ..jit import bridge

_known: "weakref.WeakKeyDictionary[LinearSDE, dict[tuple[str, tuple[str, ...]], LinearSDE]]"
_known = weakref.WeakKeyDictionary()


def first_unit(value: Value | np.ndarray) -> float:
    size = float(np.abs(value.values if isinstance(value, PerPath | Sampled) else value).max())
    return math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0


def bound(sde: LinearSDE, name: str, values: Mapping[str, Value], unit: float) -> LinearSDE:
    """The plain equation of X and of `unit` times ∂X/∂name, one above the other."""
    return blocks(sde, name, values).bind({**values, UNIT: np.float64(unit)})


def blocks(sde: LinearSDE, name: str, values: Mapping[str, Value]) -> LinearSDE:
    """Return that equation before its parameters have values. `values` says only which of them are real."""
    reals = tuple(n for n, value in values.items() if not is_complex(value))
    known = _known.setdefault(sde, {})
    if (name, reals) not in known:
        parts = [_doubled(label, c, name, reals, k > len(sde.diffusion)) for k, (label, c) in enumerate(sde.parts())]
        known[name, reals] = sde.as_tangent(name, parts)
    return known[name, reals]


def _doubled(label: str, c: Coefficient, name: str, reals: tuple[str, ...], is_offset: bool) -> Coefficient:
    if isinstance(c, Bound):
        raise ValueError(f"gradient needs the equation as it was written, but {label} has been given values already")
    if entries := coefficients.expressions(c):
        slopes = bridge.derivatives.derivatives(label, entries, tuple(coefficients.axes(c)), name, UNIT, reals)
        if isinstance(c, SparseFormula):
            return _sparse_blocks(c, slopes, is_offset)
        return bridge.derivatives.with_derivative(c, slopes, is_offset)
    if isinstance(c, Sampled):
        return c.with_values(_blocks(c.values, is_offset))
    if callable(c):
        return _Function(label, c, is_offset)
    return None if c is None else _constant_blocks(c, is_offset)


@dataclass(frozen=True)
class _Function:
    """The blocks of a function of time. Unlike a closure, it can go to an executor."""

    name: str
    function: Callable[[float], Any]
    is_offset: bool

    def __call__(self, t: float) -> Coefficient:
        read = offsets.read_constant if self.is_offset else coefficients.read_constant
        return _constant_blocks(read(f"{self.name}({t:g})", self.function(t)), self.is_offset)


def _constant_blocks(c: Any, is_offset: bool) -> Coefficient:
    if coefficients.is_scipy(c):
        return _placed(np.eye(2), c)
    return np.append(c, 0 * c) if is_offset else _blocks(c, False)


def _blocks(values: np.ndarray, is_column: bool) -> np.ndarray:
    zero = np.zeros_like(values)
    return np.block([[values], [zero]] if is_column else [[values, zero], [zero, values]])


def _sparse_blocks(c: SparseFormula, slopes: tuple[coefficients.Expression, ...], is_offset: bool) -> SparseFormula:
    own, below = np.eye(2)[:, : 2 - is_offset], np.eye(2, k=-1)[:, : 2 - is_offset]
    terms = [(factor, _placed(own, matrix)) for factor, matrix in c.terms]
    terms += [(slope, _placed(below, matrix)) for slope, (_, matrix) in zip(slopes, c.terms) if slope != 0]
    return SparseFormula(tuple(terms), {axis: np.tile(points, 2) for axis, points in c.axes.items()})


def _placed(pattern: np.ndarray, matrix: Any) -> Any:
    from scipy import sparse

    return sparse.csr_array(sparse.kron(sparse.csr_array(pattern), matrix, format="csr"))
