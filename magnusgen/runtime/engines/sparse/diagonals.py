"""The layout that the kernel `diagonals` reads. It suits real stencils whose values repeat along the grid."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...jit import launch
from ...jit.launch import Job
from . import chebyshev

LEAST_BANDS = 2
LEAST_REACH = 256  # rows; more than the matrices need, where a pass would otherwise be too short to pay
MOST_DIAGONALS = 512
MOST_PADDING = 1.5  # the entries that a product works through, over the non-zeros of all the matrices
MOST_STORED = 12  # the same for all the entries of `Runs`, where each matrix has a place on every run
CACHED_VALUES = 4096  # of one path's matrix; or one for each row, if that is more


class Runs(NamedTuple):
    """A run is the part of a diagonal that crosses a band of rows. They are in the order of the bands."""

    bands: np.ndarray
    offsets: np.ndarray
    entries: np.ndarray  # (matrices, runs, the rows in a band)


class Diagonals(chebyshev.Operator):
    """The matrices and the identity, as runs with one value and as places among the `distinct` other runs."""

    grain = 2

    def __init__(self, matrices: list[Any], runs: Runs, is_even: np.ndarray, distinct: np.ndarray, places: Any) -> None:
        super().__init__(matrices)
        self.lanes, self.band = launch.run_shape()
        self.height, self.n_even = self.lanes * self.band, int(is_even.sum())
        counts = np.bincount(2 * runs.bands + ~is_even, minlength=2 * runs.bands[-1] + 2)
        self.starts = np.append([0, 0], counts.reshape(-1, 2).cumsum(axis=0))
        columns = (runs.bands + 1) * self.height + runs.offsets
        pairs = np.column_stack([columns[~is_even], places * self.band])
        self.columns = np.append(columns[is_even], pairs).astype(np.uint32)
        gap = np.zeros((len(distinct), -self.n_even % self.lanes))
        self.values = np.hstack([runs.entries[:, is_even, 0], gap, distinct.reshape(len(distinct), -1)]).ravel()
        self.reach = int(max(abs(runs.offsets).max(), LEAST_REACH)) // self.height + 2
        self.n_products = len(columns) * self.height

    def launch(self, weights: np.ndarray, shift: complex) -> chebyshev.Launch:
        weights = np.column_stack([weights, np.full(len(weights), shift.real)])
        n, n_terms = weights.shape
        n_vectors = len(self.values) // (n_terms * self.lanes)
        job = Job(n, n_outputs=n_terms, n_letters=n_vectors, n_sums=self.n_even, n_reach=self.reach)
        return chebyshev.Launch("diagonals", self.lanes, self.band, weights, job, n_vectors)


def along_diagonals(matrices: list[Any]) -> Diagonals | None:
    """None where that would be slower than `Bands`, or take much more memory."""
    size, height = matrices[0].shape[0], int(np.prod(launch.run_shape()))
    runs = _runs([*matrices, sparse.eye_array(size, format="csr")], height) if size >= LEAST_BANDS * height else None
    if runs is None:
        return None
    is_even = _even(runs.entries)
    varying, seen = runs.entries.swapaxes(0, 1)[~is_even], dict[bytes, int]()
    places = np.array([seen.setdefault(run.tobytes(), len(seen)) for run in varying], int)
    if len(seen) * height > max(CACHED_VALUES, size):
        return None
    return Diagonals(matrices, runs, is_even, varying[np.unique(places, return_index=True)[1]].swapaxes(0, 1), places)


def _runs(matrices: list[Any], height: int) -> Runs | None:
    """None if the entries are scattered."""
    size = matrices[0].shape[0]
    rows = [np.repeat(np.arange(size), np.diff(matrix.indptr)) for matrix in matrices]
    diagonals = [matrix.indices - row + size for matrix, row in zip(matrices, rows)]
    is_used = np.zeros(2 * size, bool)
    for diagonal in diagonals:
        is_used[diagonal] = True
    offsets, kinds = np.flatnonzero(is_used) - size, is_used.cumsum() - 1
    if len(offsets) > MOST_DIAGONALS:
        return None
    keys = [row // height * len(offsets) + kinds[diagonal] for row, diagonal in zip(rows, diagonals)]
    is_run = np.zeros(-(-size // height) * len(offsets), bool)
    for key in keys:
        is_run[key] = True
    bands, kinds = np.divmod(np.flatnonzero(is_run), len(offsets))
    if len(bands) * height * max(1 / MOST_PADDING, len(matrices) / MOST_STORED) > sum(map(len, rows)):
        return None
    entries, origins = np.zeros((len(matrices), len(bands), height)), (is_run.cumsum() - 1) * height
    for own, matrix, key, row in zip(entries, matrices, keys, rows):
        own.reshape(-1)[origins[key] + row % height] = matrix.data
    return Runs(bands, offsets[kinds], entries)


def _even(entries: np.ndarray) -> np.ndarray:
    """Which runs have one value in each matrix, but for the rounding that forming a commutator leaves."""
    is_even = np.ones(entries.shape[1], bool)
    for own in entries:
        slack = np.minimum(1e-13 * abs(own[:, :1]), 2e-16 * max(own.max(), -own.min()))
        with np.errstate(all="ignore"):
            is_even &= (abs(own - own[:, :1]) <= slack).all(axis=1)
    return is_even
