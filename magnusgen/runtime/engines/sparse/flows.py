"""Applying exp(Σ weights × matrices) to rows of states, by the cheapest method that the structure allows."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from ...base.exponential import ROOM, exponential
from ...base.grid import pieces
from ...base.limits import SCRATCH_BYTES
from . import axes, bases, chebyshev, structure
from .cache import Cache, rounded
from .contour import SymmetricBand, is_symmetric_band
from .coupled import coupled_modes
from .layout import box_of
from .polynomial import MOST_PIECES, ChebyshevFlow, Machine

MOST_GRADED_ROWS = 512  # a matrix with rates far apart is exponentiated densely up to this size
EXPECTED_USES = 256  # the cost of forming a dense exponential is spread over so many rows
MODES_PRODUCTS = 2  # what eigenvectors cost for each exponential, since they serve all lengths of step
MOST_SPREAD = 100.0  # the largest ratio of the scales that make an axis symmetric; rounding grows by as much
LEAST_MODE_FACTOR = 1e-16  # a mode whose factor is this far below the slowest mode's is lost in rounding
SLOW_SHARE = 3e-2  # fast modes are dropped only from a state that keeps this share of what the slowest mode would
CONTOUR_NORM = 3e4  # of an exponent, past which a contour integral is quicker than a series
CONTOUR_SHARE = 1e-3  # it serves a state that keeps this share of what the slowest mode would
CONTOUR_BYTES = 4000  # of its factors, for each row
LEAST_ENTRY = 1e-150  # an entry of an axis's exponential so far below the largest is dropped, since denormals are slow
# Nanoseconds for one row: a product with a dense entry, a pair of FFTs, a term of the series, and an entry in that.
DENSE_COST, FFT_COST, TERM_COST, ENTRY_COST = 0.05, 12.0, 0.15, 0.035
SINES_COST = 4 * FFT_COST  # their transforms are longer, and of any length
CALL_COST = 1e4  # nanoseconds of Python's work on a series, for each vector of a small block

RowMap = Callable[[np.ndarray], np.ndarray]


class Flow(Protocol):
    """The action of exp(Σ weights × matrices) for fixed matrices."""

    @property
    def grain(self) -> int:
        """The number of rows in whose multiples the flow works fastest."""

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the exponential applied to each row of x, as a new array. `weights` has a row for each of x."""


def flow_for(
    machine: Machine, matrices: list[sparse.csr_array], dtype: np.dtype, accuracy: float, is_shared: bool,
    is_reused: bool = True, cache: Cache | None = None,
) -> Flow:  # fmt: skip
    """Return the cheapest flow for these matrices.

    `is_shared` says that all rows will have the same weights, and `is_reused` that more than one step will use the
    flow. `cache` holds what other flows have found out about the same matrices.
    """
    cache = cache or Cache(0)
    size, is_graded = matrices[0].shape[0], structure.is_graded(matrices[0].diagonal())
    general = ChebyshevFlow(machine, matrices, dtype, accuracy, cache=cache)
    if not machine.is_host:
        return general
    if all(matrix.nnz == np.count_nonzero(matrix.diagonal()) for matrix in matrices):
        return DiagonalFlow(np.array([matrix.diagonal() for matrix in matrices]))
    is_shared = is_shared and len(matrices) == 1
    if is_graded and size <= MOST_GRADED_ROWS:
        whole = [Axis(matrices[0], is_graded)]
        return PrecomputedFlow(partial(_along_axes, whole), whole, general) if is_shared else DenseFlow(matrices)
    if is_graded:
        return general
    if not any(matrix[[-1]].count_nonzero() for matrix in matrices):
        is_apart = not any(matrix[:, [-1]].count_nonzero() for matrix in matrices)
        if (is_apart or is_shared) and matrices[0][[-2]].nnz:
            blocks = [matrix[:-1, :-1] for matrix in matrices]
            inner = flow_for(machine, blocks, dtype, accuracy, is_shared, is_reused, cache)
            return BorderedFlow(inner, None if is_apart else general, size)
    if not (is_shared and is_reused):
        return general
    parts = cache.get(size, lambda: list(map(Axis, structure.along_axes(matrices[0]))))
    if len(parts) == 1 and (modes := cache.get((size, "coupled"), partial(coupled_modes, matrices[0]))):
        return PrecomputedFlow(modes.flow, [], general, modes.matrices.nbytes)
    if all(part.cost(0.0, size) < np.inf for part in parts):
        return PrecomputedFlow(partial(_if_cheaper, parts, accuracy), parts, general)
    if len(parts) == 1 and is_symmetric_band(matrices[0]):
        band = cache.get((size, "band"), partial(SymmetricBand, matrices[0]))
        return PrecomputedFlow(partial(_by_contour, band, accuracy, general), [], general, CONTOUR_BYTES * size)
    return general


class DiagonalFlow:
    """The flow of diagonal matrices, which is an exponential of each entry."""

    grain = 1

    def __init__(self, diagonals: np.ndarray) -> None:
        self.diagonals = diagonals

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(x == 0, x, x * np.exp(_distinct(weights) @ self.diagonals))


def _distinct(weights: np.ndarray) -> np.ndarray:
    """Return only the first row if all rows are equal, and otherwise all of them."""
    return weights if (weights != weights[0]).any() else weights[:1]


class DenseFlow:
    """Forms a dense exponential for each row. It is accurate in every entry, even if the rates lie far apart."""

    grain = 1

    def __init__(self, matrices: list[sparse.csr_array]) -> None:
        self.matrices = np.array([matrix.toarray() for matrix in matrices])

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        parts = pieces(range(len(x)), SCRATCH_BYTES // (ROOM * self.matrices[0].nbytes))
        found = [exponential(np.tensordot(weights[some], self.matrices, 1)) @ x[some, :, None] for some in parts]
        return np.concatenate(found)[..., 0]


class PrecomputedFlow:
    """Forms the exponential of one matrix once for each weight. If `form` returns None, `general` is used."""

    grain = 1

    def __init__(
        self, form: Callable[[float], RowMap | None], parts: list["Axis"], general: Flow, n_bytes: int = 0
    ) -> None:
        """An exponential takes `n_bytes`, and the memory of one along each of the `parts`."""
        self.form, self.general = form, general
        self._known = Cache(n_bytes + sum(16 * min(part.n, bases.LONGEST_DENSE_AXIS) ** 2 for part in parts))

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        weight = rounded(weights[0, 0])
        apply = self._known.get(weight, partial(self.form, weight))
        return self.general(weights, x) if apply is None else apply(x)


class BorderedFlow:
    """The flow of matrices whose last row is zero, so that the last entry of the state never changes.

    `inner` moves the other entries. The last column adds the same vector to all rows, which `whole` finds. `whole` is
    None if that column is zero too.
    """

    def __init__(self, inner: Flow, whole: Flow | None, size: int) -> None:
        self.inner, self.whole, self.grain = inner, whole, inner.grain
        self._added = Cache(16 * size)

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        result = x.copy()
        result[:, :-1] = self.inner(weights, np.ascontiguousarray(x[:, :-1]))
        if (whole := self.whole) is not None:
            weight, last = rounded(weights[0, 0]), np.eye(1, x.shape[1], x.shape[1] - 1, x.dtype)
            result[:, :-1] += x[:, -1:] * self._added.get(weight, lambda: whole(np.array([[weight]]), last)[0, :-1])
        return result


class Axis:
    """An operator along one axis of a grid, and its exponentials."""

    def __init__(self, matrix: sparse.csr_array, is_graded: bool = False) -> None:
        self.matrix, self.n, self.is_live = matrix, matrix.shape[0], bool(matrix.count_nonzero())
        self.waves = structure.circulant_rates(matrix) if self.n * DENSE_COST > FFT_COST else None
        self.sines = None if is_graded else bases.sines(matrix)
        # Unless each point is linked to the next, parts of a state may keep scales of their own, which modes would mix.
        is_line = not is_graded and self.n <= bases.LONGEST_DENSE_AXIS and matrix.diagonal(1).all()
        self.scales = bases.symmetric_scales(matrix, MOST_SPREAD) if is_line else None

    @cached_property
    def box(self) -> np.ndarray:
        return box_of(self.matrix)

    @cached_property
    def _modes(self) -> bases.Eigenvectors | None:
        return None if self.scales is None else bases.symmetric_vectors(self.matrix, self.scales)

    @property
    def is_hermitian(self) -> bool:
        """Whether the operator is Hermitian and is applied through its dense eigenvectors."""
        return self.waves is None and not self.sines and self.scales is not None and not np.ptp(self.scales)

    def slowest(self, weight: float) -> float:
        """Return the largest eigenvalue of weight × the operator."""
        return float((weight * cast(bases.Eigenvectors, self._modes).rates).max())

    def cost(self, n_products: float, size: int) -> float:
        """Return the nanoseconds for one entry of a grid of `size` points.

        Forming a dense exponential is taken to cost `n_products` matrix products.
        """
        if self.waves is not None or self.sines:
            return SINES_COST if self.sines else FFT_COST
        forming = (n_products if self.scales is None else MODES_PRODUCTS) * self.n**3 / (EXPECTED_USES * size)
        return DENSE_COST * (self.n + forming) if self.n <= bases.LONGEST_DENSE_AXIS else np.inf

    def maps(self, weight: float, n_lines: int, least: float) -> tuple[axes.Map | None, axes.Map | None]:
        """Return the exponential as two maps to be applied in turn, where None is the identity.

        Between the two, a line holds only the modes whose factor is at least `least` times the slowest mode's.
        """
        if not self.is_live:
            return None, None
        if self.waves is not None:
            return axes.by_waves(np.exp(weight * self.waves), self.matrix.dtype.kind == "f"), None
        if self.sines:
            factors, analyse = np.exp(weight * self.sines.rates)[:, None], cast(axes.Map, self.sines.analyse)
            return lambda x: analyse(x) * factors, self.sines.compose
        if (modes := self._modes) is None:
            matrix = exponential(weight * self.matrix.toarray())
            matrix[abs(matrix) < LEAST_ENTRY * abs(matrix).max() * (n_lines > 1)] = 0
            return axes.by_matrix(matrix), None
        logs = weight * modes.rates
        lasting = logs >= logs.max() + np.log(least)
        first, second = modes.left[lasting] * np.exp(logs[lasting, None]), modes.right[:, lasting]
        if 2 * len(first) > self.n and EXPECTED_USES * n_lines > self.n:
            return axes.by_matrix(second @ first), None
        return axes.by_matrix(first), axes.by_matrix(second)


def _if_cheaper(parts: list[Axis], accuracy: float, weight: float) -> RowMap | None:
    """Return the product of the axes' exponentials, or None if the Chebyshev series would cost less."""
    size, live = math.prod(part.n for part in parts), [part for part in parts if part.is_live]
    bounds = np.sort(weight * sum((part.box for part in live), np.zeros((2, 2))))
    if not np.isfinite(bounds).all():
        return None
    cost = sum(part.cost(8 + np.log2(1 + abs(bounds).max()), size) for part in live)
    series = chebyshev.series(bounds, accuracy, 1, MOST_PIECES)
    each_term = TERM_COST + ENTRY_COST * sum(part.matrix.nnz / part.n for part in live)
    if cost >= (np.inf if series is None else series.pieces * series.least * each_term + CALL_COST / size):
        return None
    whole = _along_axes(parts, weight)
    if accuracy * SLOW_SHARE <= LEAST_MODE_FACTOR or len(live) < 2 or not all(part.is_hermitian for part in live):
        return whole
    slowest = np.exp(sum(part.slowest(weight) for part in live))
    return partial(_checked, _along_axes(parts, weight, accuracy * SLOW_SHARE), whole, SLOW_SHARE * slowest)


def _by_contour(band: SymmetricBand, accuracy: float, general: Flow, weight: float) -> RowMap | None:
    """Return the exponential by a contour integral, or None if the Chebyshev series would cost less."""
    if not weight * band.norm > CONTOUR_NORM:
        return None

    def by_series(x: np.ndarray) -> np.ndarray:
        return general(np.full((len(x), 1), weight), x)

    least = CONTOUR_SHARE * np.exp(weight * band.slowest)
    return partial(_checked, band.exponential(weight, accuracy * CONTOUR_SHARE), by_series, least)


def _checked(few: RowMap, whole: RowMap, least_factor: float, x: np.ndarray) -> np.ndarray:
    """Apply `few`, which keeps only the slow modes, and redo with `whole` the rows that lost too much of their norm."""
    result = few(x)
    is_lost = ~(np.vecdot(result, result).real > least_factor**2 * np.vecdot(x, x).real)
    if is_lost.any():
        result[is_lost] = whole(x[is_lost])
    return result


def _along_axes(parts: list[Axis], weight: float, least: float = LEAST_MODE_FACTOR) -> RowMap:
    """Return the map that applies each axis's exponential along that axis."""
    shape = [part.n for part in parts]
    firsts, seconds = zip(*(part.maps(weight, math.prod(shape) // part.n, least) for part in parts))
    return partial(axes.in_turn, [*enumerate(firsts), *reversed(list(enumerate(seconds)))], shape)
