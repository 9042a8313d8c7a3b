"""The adjoint of a sparse exponential: Clenshaw's rule runs the recurrence of its Chebyshev series backward."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..base import threads
from ..engines.sparse.chebyshev import ChebyshevSeries
from ..engines.sparse.layout import SparseLayout
from ..engines.sparse.polynomial import series_for
from .terms import SparseTerm

LAST_TERM = 1e-16  # of the sum; the derivative of term n may be n² times as large as the term


class SparseFactor:
    """A `ReversibleFactor` with sparse terms. Only the entries of Y that a perturbation moves are differentiated.

    Inside, the columns of all paths lie side by side in an array of shape (d, paths × columns).
    """

    def __init__(self, terms: Sequence[SparseTerm], n_perturbations: int) -> None:
        self.matrices = [term.matrix for term in terms]
        self.transposes = [sparse.csr_array(matrix.T) for matrix in self.matrices]
        self.layout, dim = SparseLayout(self.matrices), self.matrices[0].shape[0]
        perturbation, i, j = np.hstack([term.places for term in terms])
        moved, entry = np.unique(i * dim + j, return_inverse=True)
        self.rows, self.columns = np.divmod(moved, dim)
        entry += len(moved) * np.repeat(np.arange(len(terms)), [len(term.slopes) for term in terms])
        values, shape = np.concatenate([term.slopes for term in terms]), (n_perturbations, len(terms) * len(moved))
        self.slopes = sparse.csr_array((values, (perturbation, entry)), shape=shape)

    def applied(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        flow, vectors = self._flow(weights, x), _side_by_side(x)
        for _ in range(flow.series.pieces):
            vectors = flow.piece(vectors)[0]
        return _stacked(vectors, x.shape)

    def pulled(self, weights: np.ndarray, x: np.ndarray, adjoint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flow, starts, vectors = self._flow(weights, x), [_side_by_side(x)], _side_by_side(adjoint)
        for _ in range(flow.series.pieces - 1):
            starts.append(flow.piece(starts[-1])[0])
        entries = np.zeros((len(self.rows), vectors.shape[1]), np.result_type(x, float))
        for start in reversed(starts):
            vectors = flow.pulled(start, vectors, entries)
        return _stacked(vectors, x.shape), entries.reshape(len(entries), len(x), x.shape[2]).sum(axis=2).T

    def chained(self, sums: np.ndarray) -> np.ndarray:
        return (self.slopes @ sums.reshape(len(sums), self.slopes.shape[1]).T).T.real

    def _flow(self, weights: np.ndarray, x: np.ndarray) -> "_ReversibleSeries":
        series = series_for(self.layout.box(weights), 0.0)
        return _ReversibleSeries(self, series, weights.T.repeat(x.shape[2], axis=1), x.dtype.kind == "c")


class _ReversibleSeries:
    """One piece Σ factors[n] T_n(Z) of a series, where Z = scale Y + shift and each vector has its own Y."""

    def __init__(self, factor: SparseFactor, series: ChebyshevSeries, weights: np.ndarray, is_complex: bool) -> None:
        self.factor, self.series, self.weights = factor, series, weights * series.scale
        self.shift = series.shift if is_complex else series.shift.real
        self.factors = series.factors if is_complex else series.factors.real

    def piece(self, x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the sum, and for each of its terms after the first the vector that Z multiplied to give it."""
        total, inputs = self.factors[0] * x, [x]
        older, newer = 2 * x, self._times(self.factor.matrices, x)
        for n, factor in enumerate(self.factors[1:], 1):
            threads.checkpoint()
            total += (term := factor * newer)
            if n >= self.series.least and not (abs(term).max(axis=0) > LAST_TERM * abs(total).max(axis=0)).any():
                break
            inputs.append(newer)
            older, newer = newer, self._times(self.factor.matrices, newer) + self.series.sign * older
        return total, inputs[: len(self.factors) - 1]

    def pulled(self, x: np.ndarray, adjoint: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Return the adjoint before the piece, and add the derivatives in the entries of Y to `entries`."""
        inputs, factor = self.piece(x)[1], self.factor
        later = latest = np.zeros_like(adjoint)
        for n in range(len(inputs), 0, -1):
            found = self.factors[n] * adjoint + self._times(factor.transposes, later) + self.series.sign * latest
            entries += self.series.scale * found[factor.rows] * inputs.pop()[factor.columns]
            later, latest = found, later
        return self.factors[0] * adjoint + self._times(factor.transposes, later) + 2 * self.series.sign * latest

    def _times(self, matrices: list[sparse.csr_array], x: np.ndarray) -> np.ndarray:
        found = self.shift * x
        for matrix, weight in zip(matrices, self.weights):
            found += (matrix @ x) * weight
        return found


def _side_by_side(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x.swapaxes(0, 1), np.result_type(x, float)).reshape(x.shape[1], -1)


def _stacked(vectors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return vectors.reshape(shape[1], shape[0], shape[2]).swapaxes(0, 1)
