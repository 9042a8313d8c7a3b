"""Sparse matrices in the layout that the kernel `chebyshev` reads."""

import numpy as np
from scipy import sparse

from ...base import threads
from ...jit.jobs import ChebyshevJob
from .layout import SHORTEST_PASS, Launch, SparseLayout

LEAST_WEIGHT = 1e-20  # the least norm of a weighted matrix, in a sum whose norm is about 2


class Bands(SparseLayout):
    """Matrices interleaved in bands of rows, for a kernel whose lanes are paths."""

    grain = 16

    def __init__(self, matrices: list[sparse.csr_array], dtype: np.dtype, lanes: int, height: int) -> None:
        super().__init__(matrices)
        self.lanes, self.height, size = lanes, height, matrices[0].shape[0]
        counts = np.zeros((len(matrices), -(-size // height) * height), np.int64)
        counts[:, :size] = [np.diff(matrix.indptr) for matrix in matrices]
        widths = np.maximum.reduce([counts[:, i::height] for i in range(height)])
        self.starts = np.append(0, widths.T.cumsum())
        self.columns, self.values = (np.zeros(self.starts[-1] * height, kind) for kind in (np.uint32, dtype))
        self.norms, self.reaches = np.empty(len(matrices)), np.empty(len(matrices), int)
        threads.each(lambda r: self._fill(r, counts[r, :size]), range(len(matrices)))
        self.reach = int(max(self.reaches.max(), SHORTEST_PASS // max(lanes, 8))) // height + 1
        self.n_products = len(self.values)

    def _fill(self, r: int, counts: np.ndarray) -> None:
        """Store matrix r, scaled to a norm near 1 so that Horner's rule on the weights stays within range."""
        matrix, height, rows = self.matrices[r], self.height, np.arange(len(counts))
        with np.errstate(all="ignore"):
            self.norms[r] = np.ldexp(1.0, np.clip(np.frexp(self.discs[:, 2, r].max())[1], -1000, 1000))
            origins = (self.starts[r : -1 : len(self.matrices)][rows // height] - matrix.indptr[:-1]) * height
            places = np.repeat(origins + rows % height, counts) + np.arange(0, height * matrix.nnz, height)
            self.columns[places], self.values[places] = matrix.indices, matrix.data / self.norms[r]
        self.reaches[r] = abs(matrix.indices - np.repeat(rows, counts)).max(initial=0)

    def launch(self, weights: np.ndarray, shift: complex, lanes: int | None = None) -> Launch:
        """Give the kernel the factors of Horner's rule: each weight divided by the next, and then the last."""
        factors, (n, n_terms) = weights * self.norms, weights.shape
        factors[abs(factors) < LEAST_WEIGHT] = LEAST_WEIGHT
        factors[:, :-1] /= factors[:, 1:].copy()
        n_bands = (len(self.starts) - 1) // n_terms
        job = ChebyshevJob(n, n_terms, n_bands, margin=1, reach=self.reach)
        return Launch("chebyshev", lanes or (self.lanes if n > 3 else 1), self.height, factors, job, n_terms)
