"""The Chebyshev series on one large vector, tiled in space and in the term's index so that it stays in the cache.

Each thread takes a block of rows through several terms. Each term covers a little less than the one before, since it
needs that one's neighbours, and a second pass fills the wedges between the blocks. The result does not depend on where
the blocks are cut.
"""

from itertools import pairwise

import numpy as np

from ...base import threads
from ...jit import launch
from ...jit.jobs import packed
from ...jit.lanes import ALIGNMENT
from .chebyshev import TERMS_AT_ONCE, ChebyshevSeries
from .layout import SparseLayout

LEAST_TILED_ROWS = 1 << 17  # for which a round of terms outweighs waking the threads, and the vectors leave the cache
CACHE_BYTES = 1 << 19  # that the terms which follow one another may span


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Return zeros that are aligned in memory as a kernel's `scratch` is."""
    raw = np.zeros(size * dtype.itemsize + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][: size * dtype.itemsize].view(dtype)


class Tiles:
    def __init__(self, operator: SparseLayout, weights: np.ndarray, series: ChebyshevSeries, dtype: np.dtype) -> None:
        setup = operator.launch(weights[None] * series.scale, series.shift, lanes=1)
        self.operator, self.series, self.job, self.numbers = operator, series, setup.job, series.numbers(dtype)
        self.kernel = launch.kernel(f"{setup.name}_tile", 1, 1, dtype, LANES=setup.lanes, BAND=setup.band)
        found = operator.tile_numbers(setup)
        self.weights = _aligned(len(found), found.dtype)
        self.weights[:] = found
        n_bands, margin, reach = self.job.n_bands, self.job.margin, self.job.reach
        self.state = _aligned((margin + 3 * (n_bands + margin)) * operator.height, dtype)
        self.vectors = self.state[margin * operator.height :].reshape(3, -1)
        n_reaches, count = n_bands // reach, threads.count()
        deepest = min(n_reaches / (2 * count), CACHE_BYTES / (3 * reach * operator.height * dtype.itemsize))
        self.depth = 2 ** int(np.log2(np.clip(deepest, 1, TERMS_AT_ONCE)))
        grain = reach if self.depth > 1 else self.job.line_vectors
        self.cuts = [*(np.arange(count) * (n_bands // grain) // count * grain).tolist(), n_bands]

    def apply(self, x: np.ndarray, n_pieces: int) -> float:
        """Apply some pieces to x in place, and return the factor by which rounding errors have grown."""
        places = self.operator.places()
        self.vectors[0, places] = x
        loss = max(self._piece() for _ in range(n_pieces))
        x[:] = self.vectors[0, places]
        return loss

    def _piece(self) -> float:
        (y, even, odd), series = self.vectors, self.series
        even[:], odd[:] = y, 0
        y *= self.numbers[-len(series.factors)]
        summed = self._size(y)
        for first in range(1, len(series.factors) - TERMS_AT_ONCE, TERMS_AT_ONCE):
            for k in range(first, first + TERMS_AT_ONCE, self.depth):
                self._terms(k)
            term = self._size(even) * abs(series.factors[first + TERMS_AT_ONCE - 1])
            summed += TERMS_AT_ONCE * term
            if first + TERMS_AT_ONCE > series.least and not term > series.accuracy * self._size(y) + 1e-16 * summed:
                break
        return summed / self._size(y)

    def _size(self, vector: np.ndarray) -> np.float64:
        """Return the largest entry's size. Unlike a sum, it does not depend on how the threads share the vector."""
        parts, sizes = np.array_split(vector.view(float), len(self.cuts) - 1), []
        threads.each(lambda part: sizes.append(np.maximum(part.max(), -part.min())), parts)
        return np.max(sizes)

    def _terms(self, first: int) -> None:
        threads.checkpoint()
        operator, reach, last = self.operator, self.job.reach, self.cuts[-1]
        job = packed(self.job._replace(first_term=first, tile_terms=self.depth))
        fixed = self.state.view(np.uint8), operator.starts, operator.columns, operator.values

        def run(edges: tuple[int, int, int, int]) -> None:
            self.kernel.call(*fixed, self.weights.view(np.uint8), self.numbers, np.array(edges, np.int64), job)

        threads.each(run, [(a, b, reach * (a > 0), -reach * (b < last)) for a, b in pairwise(self.cuts)])
        if self.depth > 1:
            threads.each(run, [(cut, cut, -reach, reach) for cut in self.cuts[1:-1]])
