"""exp(Σ weights × matrices) on rows, by whatever the structure of the matrices makes cheapest."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from ...base.exponential import ROOM, exponential
from ...base.grid import pieces
from ...base.limits import SCRATCH_BYTES
from . import axes, chebyshev, structure
from .kept import Kept, rounded
from .polynomial import MOST_PIECES, Machine, Polynomial

MOST_GRADED_ROWS = 512  # of a matrix with rates far apart that is exponentiated densely
LONGEST_AXIS = 2048  # of a dense exponential
USES = 256  # rows over which the cost of forming one is taken to be spread
TINY = 1e-150  # an entry of an axis's exponential so far below the largest is dropped, since denormals are slow
# Nanoseconds for one row: a product with a dense entry, a pair of FFTs, a term of the series, and an entry in that.
DENSE_COST, FFT_COST, TERM_COST, ENTRY_COST = 0.05, 12.0, 0.15, 0.035
CALL_COST = 1e4  # nanoseconds of Python's work on a series, for each vector of a small block

Apply = Callable[[np.ndarray], np.ndarray]


class Flow(Protocol):
    @property
    def grain(self) -> int:
        """Rows are best handed over in multiples of this."""

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A new array. `weights` has a row for each of x."""


def flow_for(
    machine: Machine, matrices: list[sparse.csr_array], dtype: np.dtype, accuracy: float, is_shared: bool
) -> Flow:
    """`is_shared` says that all rows will have the same weights."""
    diagonals = [matrix.diagonal() for matrix in matrices]
    size, is_graded = len(diagonals[0]), structure.is_graded(diagonals[0])
    general = Polynomial(machine, matrices, dtype, accuracy)
    if not machine.is_host:
        return general
    if all(matrix.nnz == np.count_nonzero(diagonal) for matrix, diagonal in zip(matrices, diagonals)):
        return Diagonal(np.array(diagonals))
    is_shared = is_shared and len(matrices) == 1
    if is_graded and size <= MOST_GRADED_ROWS:
        return Formed(partial(_along_axes, matrices), matrices, general) if is_shared else Dense(matrices)
    if is_graded:
        return general
    if not any(matrix[[-1]].count_nonzero() for matrix in matrices):
        is_apart = not any(matrix[:, [-1]].count_nonzero() for matrix in matrices)
        if (is_apart or is_shared) and matrices[0][[-2]].nnz:
            inner = flow_for(machine, [matrix[:-1, :-1] for matrix in matrices], dtype, accuracy, is_shared)
            return Bordered(inner, None if is_apart else general, size)
    parts = structure.along_axes(matrices[0]) if is_shared else []
    if parts and all(_axis_cost(part, 0.0) < np.inf for part in parts):
        return Formed(partial(_if_cheaper, parts, accuracy), parts, general)
    return general


class Diagonal:
    grain = 1

    def __init__(self, diagonals: np.ndarray) -> None:
        self.diagonals = diagonals

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(x == 0, x, x * np.exp(weights @ self.diagonals))


class Dense:
    """Each row's own dense exponential, which is right in every entry."""

    grain = 1

    def __init__(self, matrices: list[sparse.csr_array]) -> None:
        self.matrices = np.array([matrix.toarray() for matrix in matrices])

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        parts = pieces(range(len(x)), SCRATCH_BYTES // (ROOM * self.matrices[0].nbytes))
        found = [exponential(np.tensordot(weights[some], self.matrices, 1)) @ x[some, :, None] for some in parts]
        return np.concatenate(found)[..., 0]


class Formed:
    """An exponential that is formed once for each weight, unless `form` gives None and leaves it to `general`."""

    grain = 1

    def __init__(self, form: Callable[[float], Apply | None], parts: list[sparse.csr_array], general: Flow) -> None:
        self.form, self.general = form, general
        self._known = Kept[Apply | None](sum(16 * min(part.shape[0], LONGEST_AXIS) ** 2 for part in parts))

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        weight = rounded(weights[0, 0])
        apply = self._known.get(weight, partial(self.form, weight))
        return self.general(weights, x) if apply is None else apply(x)


class Bordered:
    """The last entry never changes. What it adds to the others is the same vector for all rows, or nothing."""

    def __init__(self, inner: Flow, whole: Flow | None, size: int) -> None:
        self.inner, self.whole, self.grain = inner, whole, inner.grain
        self._added = Kept[np.ndarray](16 * size)

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        result = x.copy()
        result[:, :-1] = self.inner(weights, np.ascontiguousarray(x[:, :-1]))
        if (whole := self.whole) is not None:
            weight, last = rounded(weights[0, 0]), np.eye(1, x.shape[1], x.shape[1] - 1, x.dtype)
            result[:, :-1] += x[:, -1:] * self._added.get(weight, lambda: whole(np.array([[weight]]), last)[0, :-1])
        return result


def _if_cheaper(parts: list[sparse.csr_array], accuracy: float, weight: float) -> Apply | None:
    """The product of each axis's exponential, where that costs less than the series."""
    size, live = math.prod(part.shape[0] for part in parts), [part for part in parts if part.count_nonzero()]
    bounds = np.sum([chebyshev.Operator([part]).box(np.array([[weight]])) for part in live], axis=0)
    if not np.isfinite(bounds).all():
        return None
    products = 8 + np.log2(1 + abs(bounds).max())
    cost = sum(_axis_cost(part, products / (USES * size)) for part in live)
    series = chebyshev.series(bounds, accuracy, 1, MOST_PIECES)
    each_term = TERM_COST + ENTRY_COST * sum(part.nnz / part.shape[0] for part in live)
    if cost >= (np.inf if series is None else series.pieces * series.least * each_term + CALL_COST / size):
        return None
    return _along_axes(parts, weight)


def _takes_waves(part: sparse.csr_array) -> np.ndarray | None:
    return structure.circulant_rates(part) if part.shape[0] * DENSE_COST > FFT_COST else None


def _axis_cost(part: sparse.csr_array, forming: float) -> float:
    n = part.shape[0]
    if _takes_waves(part) is not None:
        return FFT_COST
    return DENSE_COST * (n + forming * n**3) if n <= LONGEST_AXIS else np.inf


def _along_axes(parts: list[sparse.csr_array], weight: float) -> Apply:
    maps: list[axes.Map | None] = []
    for part in parts:
        if not part.count_nonzero():
            maps.append(None)
        elif (rates := _takes_waves(part)) is not None:
            maps.append(axes.by_waves(np.exp(weight * rates), part.dtype.kind == "f"))
        else:
            matrix = exponential(weight * part.toarray())
            matrix[abs(matrix) < TINY * abs(matrix).max() * (len(parts) > 1)] = 0
            maps.append(axes.by_matrix(matrix))
    return partial(axes.along, maps, [part.shape[0] for part in parts])
