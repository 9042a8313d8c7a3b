"""Gershgorin's discs of a sparse matrix."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def discs(matrix: "csr_array") -> np.ndarray:
    """Gershgorin's (centres, radii) for the Hermitian part of a sparse matrix, and for its skew part over i."""
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    adjoint, diagonal = matrix.T.tocsr().conj(copy=False), matrix.diagonal()
    if np.array_equal(matrix.indptr, adjoint.indptr) and np.array_equal(matrix.indices, adjoint.indices):
        parts = [(adjoint, matrix.data + adjoint.data), (adjoint, matrix.data - adjoint.data)]
    else:
        parts = [(part, part.data) for part in (matrix + adjoint, matrix - adjoint)]
    found = np.empty((2, 2, len(diagonal)))
    for row, centres, (pattern, doubled) in zip(found, (diagonal.real, diagonal.imag), parts):
        pattern.data = abs(doubled)
        row[:] = centres, pattern @ np.full(len(centres), 0.5) - abs(centres)
    return found


def growth_bound(matrix: "csr_array") -> float:
    """A bound on the highest eigenvalue of the Hermitian part."""
    return float(discs(matrix)[0].sum(axis=0).max())
