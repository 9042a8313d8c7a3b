"""Sparse matrices in the layout that the kernel `chebyshev` reads."""

from typing import Any

import numpy as np

from . import chebyshev, threads

LEAST_REACH = 64  # rows; more than the matrices need, where a pass would otherwise be too short to pay
NEGLIGIBLE = 1e-20  # the least norm of a weighted matrix, in a sum whose norm is about 2


class Bands:
    """Matrices interleaved in bands of `height` rows, so that one pass applies any weighted sum of them."""

    def __init__(self, matrices: list[Any], dtype: np.dtype, height: int) -> None:
        self.matrices, self.height, size = matrices, height, matrices[0].shape[0]
        counts = np.zeros((len(matrices), -(-size // height) * height), np.int64)
        counts[:, :size] = [np.diff(matrix.indptr) for matrix in matrices]
        widths = np.maximum.reduce([counts[:, i::height] for i in range(height)])
        self.starts = np.append(0, widths.T.cumsum())
        self.columns, self.values = (np.zeros(self.starts[-1] * height, kind) for kind in (np.uint32, dtype))
        # Of each part, matrix and row: the centre of Gershgorin's disc, its radius, and the sum of their sizes.
        self.discs = np.empty((2, 3, len(matrices), size))
        self.norms, self.reaches = np.empty(len(matrices)), np.empty(len(matrices), int)
        threads.each(lambda r: self._fill(r, counts[r, :size]), range(len(matrices)))
        self.reach = int(max(self.reaches.max(), LEAST_REACH)) // height + 1

    def _fill(self, r: int, counts: np.ndarray) -> None:
        """Entries are scaled to a norm near 1, so that Horner's rule on the weights stays within range."""
        matrix, height, rows = self.matrices[r], self.height, np.arange(len(counts))
        with np.errstate(all="ignore"):
            self.discs[:, :2, r] = chebyshev.discs(matrix)
            self.discs[:, 2, r] = abs(self.discs[:, 0, r]) + self.discs[:, 1, r]
            self.norms[r] = np.ldexp(1.0, np.clip(np.frexp(self.discs[:, 2, r].max())[1], -1000, 1000))
            origins = (self.starts[r : -1 : len(self.matrices)][rows // height] - matrix.indptr[:-1]) * height
            places = np.repeat(origins + rows % height, counts) + np.arange(0, height * matrix.nnz, height)
            self.columns[places], self.values[places] = matrix.indices, matrix.data / self.norms[r]
        self.reaches[r] = abs(matrix.indices - np.repeat(rows, counts)).max(initial=0)

    def box(self, weights: np.ndarray) -> np.ndarray:
        """[[lowest, highest real part], [lowest, highest imaginary part]] of the numerical range of every sum."""
        low, high = weights.min(axis=0), weights.max(axis=0)
        middle, spread = (high + low) / 2, (high - low) / 2
        ends = np.array([[sign * middle, abs(middle), spread] for sign in (-1, 1)]).reshape(2, -1)
        return (ends @ self.discs.reshape(2, ends.shape[1], -1)).max(axis=2) * [-1, 1]

    def nested(self, weights: np.ndarray) -> np.ndarray:
        """Each weight over the next, and then the last: the factors of Horner's rule."""
        factors = weights * self.norms
        factors[abs(factors) < NEGLIGIBLE] = NEGLIGIBLE
        factors[:, :-1] /= factors[:, 1:].copy()
        return factors
