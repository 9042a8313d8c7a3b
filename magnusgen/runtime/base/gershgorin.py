"""Cheap estimates of a sparse matrix's spectrum: Gershgorin's discs, and a vector to probe it with."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def discs(matrix: "csr_array") -> np.ndarray:
    """Return Gershgorin's discs of the Hermitian part, and of the skew-Hermitian part divided by i.

    The result has the shape (part, centre or radius, row).
    """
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
    """Return an upper bound on the eigenvalues of the matrix's Hermitian part."""
    return float(discs(matrix)[0].sum(axis=0).max())


def rough_vector(size: int) -> np.ndarray:
    """Return the chirp cos(k²), which holds every wavelength and so probes a matrix without any random numbers."""
    return np.cos(np.arange(size) ** 2.0)
